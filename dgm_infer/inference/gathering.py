"""Make one `Result` from the parts of a run that each rank holds."""

from collections import ChainMap
from itertools import chain

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.distributed import ProcessGroup
from dgm_infer.errors import listed
from dgm_infer.inference.loop import Run
from dgm_infer.inference.plan import Plan
from dgm_infer.results.result import Result
from dgm_infer.results.trace import gather
from dgm_infer.results.variables import CHOSEN, DecodedVariables, ResultVariables
from dgm_infer.targets.conditioned.condition import Refusals
from dgm_infer.targets.conditioned.criticism import criticise
from dgm_infer.targets.conditioned.posterior import Posterior


def gathered(plan: Plan, run: Run, ranks: ProcessGroup) -> tuple[Result, list[str]]:
    """The result, and the warnings that do not follow from its draws alone."""
    target, metadata = plan.posterior, plan.posterior.metadata
    own = [(g.warnings, g.remark, g.spent, g.counts, g.draws) for g in run.groups]
    told = run.parts(), run.refused, own, _last_states(plan, run), target.doubts()
    parts, refusals, reports, last_states, doubts = zip(*ranks.exchange(told), strict=True)
    refused = Refusals(sorted(ChainMap(*refusals).items()))
    refused.require_a_survivor(metadata.problems, metadata.batch)
    stats = gather([*chain(*parts)], metadata.problems)
    stats = stats if metadata.batch else {name: value[0] for name, value in stats.items()}
    if "inputs" in stats:
        variables: ResultVariables = DecodedVariables(
            plan.decoder, target.placement, stats.pop("inputs"), target.input_dim
        )
    else:
        held = {k.removeprefix(CHOSEN): stats.pop(k) for k in list(stats) if k.startswith(CHOSEN)}
        variables = ResultVariables(held, None, 0, list(held))
    notes, remarks, spent, counts, possible = zip(*chain(*reports), strict=True)
    messages, made = [*chain(*doubts)], stats["energy"].shape[-1]
    if by_index := {index: note for each in notes for index, note in each.items()}:
        messages.append(listed(by_index, metadata.batch))
    if made < min(possible):
        cause = max(spent) or "Interrupted"
        messages.append(f"{cause}: returning the {made} of {plan.draws} draws made so far.")
    if refused:
        advice = " The draws are NaN there, and `result.refused` has the reasons."
        messages.append(f"Not sampled. {listed(refused, True)}{advice}")
    simulations = {name: sum(each[name] for each in counts) for name in counts[0]}
    # The ranks may have fallen back for other reasons, and all must give the same result.
    fallbacks, faults = zip(
        *ranks.exchange((plan.jit_state.remark, plan.jit_state.warnings)), strict=True
    )
    messages += chain(*faults)
    metadata, reason = (
        metadata._replace(refused=dict(refused)),
        plan.reason + remarks[0] + fallbacks[0],
    )
    result = Result(metadata, variables, stats, plan.settings, reason, simulations, {})
    result._fits, impurity = criticise(plan, _draws_to_judge(plan, result, last_states))
    return result, list(dict.fromkeys(messages + target.doubts() + impurity))


def _last_states(plan: Plan, run: Run) -> dict[int, Tensor]:
    """Where each problem's chains ended, in the form that `plan.decoder` has for a generator."""
    return {
        index: states.cpu()
        for group in run.groups
        for index, states in zip(
            group.indices,
            by_problem(group.draw if plan.in_blocks else group.inputs, len(group.indices)),
            strict=True,
        )
    }


def _draws_to_judge(
    plan: Plan, result: Result, last_states: tuple[dict[int, Tensor], ...]
) -> dict[int, Tensor]:
    """Posterior draws of each problem's inputs: the kept ones, or else the chains' last states."""
    kept = result._variables.draws
    if kept is not None and isinstance(plan.posterior, Posterior):
        even = result._even(kept)
        by_index = even if result._metadata.batch else even[None]
        return {index: by_index[index].flatten(0, 1) for index in result._sampled}
    if result._weights is not None:  # Tempered chains need not end at the posterior.
        return {}
    return {
        index: torch.cat([each[index] for each in last_states if index in each])
        for index in result._sampled
    }
