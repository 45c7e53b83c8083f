"""Make one `Result` from the parts of a run that each rank holds."""

from itertools import chain
from typing import Any

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.errors import listed
from dgm_infer.inference.loop import START_CUT, Run
from dgm_infer.inference.plan import Plan
from dgm_infer.probing.faults import look_for_failed_factorisations
from dgm_infer.results.result import Result
from dgm_infer.results.trace import gather
from dgm_infer.results.variables import variables_from
from dgm_infer.targets.base import Target
from dgm_infer.targets.problem import require_a_survivor

CRITICISED, CRITICISED_WHEN_HEAVY = 64, 16  # Draws of each problem on which to test the fit.


def gathered(plan: Plan, run: Run, ranks: ProcessGroup) -> tuple[Result, list[str]]:
    """The result, and the warnings that do not follow from its draws alone."""
    target, metadata = plan.target, plan.target.metadata
    shares = ranks.exchange(_own_share(target, run))
    refused = dict(sorted(pair for share in shares for pair in share["refused"].items()))
    require_a_survivor(refused, metadata.problems, metadata.batch)
    stats = gather([part for share in shares for part in share["parts"]], metadata.problems)
    if not metadata.batch:
        stats = {name: value[0] for name, value in stats.items()}
    variables = variables_from(stats, target)
    groups = [group for share in shares for group in share["groups"]]
    messages = [message for share in shares for message in share["warnings"]]
    if by_index := {group["problems"][0]: group["warning"] for group in groups if group["warning"]}:
        messages.append(listed(by_index, metadata.batch))
    made, wanted = stats["energy"].shape[-1], min(share["draws"] for share in shares)
    if made < wanted and not all(share["has_stopped_itself"] for share in shares):
        cause = max(group["exhausted"] for group in groups) or "Interrupted"
        of = "" if plan.request.goal.is_set else f" of {plan.size.draws}"
        messages.append(f"{cause}: returning the {made}{of} draws made so far.")
    if refused:
        advice = " The draws are NaN there, and `result.refused` has the reasons."
        messages.append(f"Not sampled. {listed(refused, True)}{advice}")
    simulations = {k: sum(share["simulations"][k] for share in shares) for k in target.simulations}
    # The ranks may have fallen back for other reasons, and all must give the same result.
    compiled = ranks.exchange((plan.jit_state.remark, plan.jit_state.warnings))
    messages += [message for _, faults in compiled for message in faults]
    reason = plan.reason + groups[0]["remark"] + compiled[0][0]
    metadata = metadata._replace(refused=refused)
    errors = (zip(x["problems"], x["weight_errors"], strict=False) for x in groups)
    weight_errors = dict(chain(*errors))
    result = Result(
        metadata, variables, stats, plan.sampler, reason, simulations, {}, weight_errors
    )
    criticism: list[str] = []
    if draws := _draws_to_criticise(target, result, groups):
        look_for_failed_factorisations(target, draws)
        fits, criticism = target.criticise(draws)
        if START_CUT not in messages:  # Otherwise a poor fit need not be the model's fault.
            result._fits = fits
    return result, list(dict.fromkeys(messages + target.warning_messages() + criticism))


def _own_share(target: Target, run: Run) -> dict[str, Any]:
    """What this rank tells the others, as plain data."""
    groups = []
    for group in run.groups:
        kernel, state = group.kernel, group.state
        last = kernel.draw(state) if target.draws_are_inputs else kernel.position(state)
        last = by_problem(last[:, : target.decoder.input_dim].cpu(), len(group.indices))
        own = {"problems": group.indices, "last": last, "exhausted": kernel.exhausted(state)}
        groups.append(own | kernel.report(state)._asdict())
    return {
        "parts": run.parts(),
        "groups": groups,
        "refused": run.refused,
        "draws": run.draws,
        "has_stopped_itself": run.has_stopped_itself,
        "simulations": target.simulations,
        "warnings": run.warnings + run.goal_warnings + target.warning_messages(),
    }


def _draws_to_criticise(target: Target, result: Result, groups: list[Any]) -> dict[int, Tensor]:
    """Some posterior draws of each problem's inputs: kept ones, or else the chains' last states."""
    kept = result._variables.draws
    if kept is not None and target.draws_are_inputs:
        even = result._resampled(kept)
        by_index = even if result._metadata.batch else even[None]
        draws = {index: by_index[index].flatten(0, 1) for index in result._sampled}
    elif result._weights is not None:  # Tempered chains need not end at the posterior.
        return {}
    else:
        last = [pair for x in groups for pair in zip(x["problems"], x["last"], strict=True)]
        draws = {k: torch.cat([x for index, x in last if index == k]) for k in result._sampled}
    most = CRITICISED_WHEN_HEAVY if target.cost.is_heavy else CRITICISED
    return {index: each[:: max(1, len(each) // most)] for index, each in draws.items()}
