"""`sample`: start, warm-up and draws."""

import sys
import warnings
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.errors import ConvergenceWarning, ModelError, listed
from dgm_infer.generators.modes import derivatives_enabled
from dgm_infer.geometry.structure import StructureBroken
from dgm_infer.problems.conditioned import Refusals
from dgm_infer.randomness import make_rng
from dgm_infer.run.black_box_chains import GradientChains, SimulationChains
from dgm_infer.run.chains import Chains
from dgm_infer.run.diagnostics import complaints
from dgm_infer.run.hamiltonian import InputChains, ManifoldChains
from dgm_infer.run.path_chains import PathChains
from dgm_infer.run.plan import BROKEN, Plan
from dgm_infer.run.planning import Problem, make_plan
from dgm_infer.run.pool import PoolChains
from dgm_infer.run.result import Result
from dgm_infer.run.start import read_init
from dgm_infer.run.surface_chains import SurfaceChains
from dgm_infer.run.sweeps import SweepChains
from dgm_infer.run.tempered import GibbsChains, JointChains, LadderChains
from dgm_infer.run.trace import Trace, gather
from dgm_infer.run.variables import Variables
from dgm_infer.samplers.gradient_free import FromPrior, Sweeping
from dgm_infer.samplers.likelihood_free import HamiltonianABC, SyntheticMCMC
from dgm_infer.samplers.settings import HMC, ConstrainedHMC, Sampler
from dgm_infer.samplers.tempering import AIS, GibbsTempering, SimulatedTempering, TemperedHMC

CHAINS: dict[type[Sampler], type[Chains]] = {
    HMC: InputChains,
    ConstrainedHMC: ManifoldChains,
    Sweeping: SweepChains,
    FromPrior: PoolChains,
    SyntheticMCMC: SimulationChains,
    HamiltonianABC: GradientChains,
    SimulatedTempering: LadderChains,
    GibbsTempering: GibbsChains,
    TemperedHMC: JointChains,
}


def sample(
    problem: Problem,
    sampler: Sampler | None = None,
    *,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    init: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
) -> Result:
    """Draw from the posterior, with all chains in one batch.

    Ctrl-C while sampling returns the draws so far. Before the first draw, it interrupts as usual.

    Args:
        problem: What `condition` returned, a `Density` or a `BlackBox`.
        sampler: Such as `HMC()` or `ConstrainedHMC()`. `None` picks the fastest that is exact.
        chains: For each problem. The default suits the sampler and the model's size, and is
            shared out over a batch, down to 4 each.
        draws: Draws kept from each chain: by default 500 for `HMC`, 200 for `ConstrainedHMC`
            (300 on an `SDE`) and 1000 for the others.
        warmup: Tuning iterations: by default 70, 30 (50) and 200, and more with under 16 chains.
        seed: The same seed gives the same draws on the same machine. `None` takes a fresh one.
        init: Standard-normal inputs, `(input_dim,)`, `(chains, input_dim)` or for a batch
            `(problem, chains, input_dim)`, to start from in place of annealing from the prior.
            For a `Density` or a `BlackBox`, one value of its variable or one for each chain.
        device: By default, the model's.
        dtype: By default the model's, but float64 where the noise is zero or very small.
        progress: Whether to show the choice of sampler and progress bars, on standard error.

    >>> from dgm_infer import Simulator, condition
    >>> ring = condition(Simulator(lambda u: u.square().sum(), {"u": (2,)}), 1.0)
    >>> result = sample(ring, chains=8, draws=200, seed=0, progress=False)
    >>> bool((result["u"].norm(dim=-1) - 1).abs().max() < 1e-8)
    True
    """
    with derivatives_enabled():
        plan = make_plan(problem, sampler, chains, draws, warmup, device, dtype, init)
        if progress and sampler is None:
            tqdm.write(f"Using {type(plan.settings).__name__}: {plan.reason}.", file=sys.stderr)
        try:
            result, messages = _sampled(plan, init, seed, progress)
        except StructureBroken:
            plan = plan.without_structure()
            if progress:
                tqdm.write(f"Starting again: {BROKEN}.", file=sys.stderr)
            result, messages = _sampled(plan, init, seed, progress)
    for message in messages + complaints(result):
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _sampled(plan: Plan, init: Any, seed: int | None, progress: bool) -> tuple[Result, list[str]]:
    problem, placement = plan.posterior.outline, plan.posterior.placement
    inputs = None if init is None else read_init(init, plan.chains, plan.posterior)
    run = Run(plan, inputs, make_rng(seed, placement.device), progress)
    stats, groups, refused = run.columns(), run.groups, run.refused
    if not problem.batch:
        stats = {name: value[0] for name, value in stats.items()}
    variables = Variables(plan.decoder, placement, stats.pop("inputs"), plan.posterior.input_dim)
    messages = []
    if (made := variables.inputs.shape[-2]) < run.draws:
        cause = groups[0].spent or "Interrupted"
        messages.append(f"{cause}: returning the {made} of {run.draws} draws made so far.")
    if refused:
        advice = " The draws are NaN there, and `result.refused` has the reasons."
        messages.append(f"Not sampled. {listed(refused, True)}{advice}")
    if notes := {k: note for group in groups for k, note in group.warnings.items()}:
        messages.append(listed(notes, problem.batch))
    reason = plan.reason + groups[0].remark
    outline = problem._replace(refused=refused)
    return Result(outline, variables, stats, plan.settings, reason, groups[0].counts), messages


class Run:
    """The one sampling loop. Making it runs it."""

    def __init__(
        self, plan: Plan, init: Tensor | None, rng: torch.Generator, progress: bool
    ) -> None:
        self.plan, self._progress = plan, progress
        self.groups, self.refused = start_chains(plan, init, rng, progress)
        self.draws = min(group.draws for group in self.groups)
        self._traces = [Trace(group.indices, self.draws) for group in self.groups]
        self._warm_up()
        self._draw()

    def columns(self) -> dict[str, Tensor]:
        """The inputs and statistics, `(problem, chain, draw, ...)`."""
        return gather(self._traces, self.plan.posterior.outline.problems)

    def _warm_up(self) -> None:
        with tqdm(range(self.plan.warmup), "warm-up", disable=not self._progress) as bar:
            for iteration in bar:
                rates = [group.tune(iteration) for group in self.groups]
                bar.set_postfix_str(f"accept={rates[0]:.2f}{self.groups[0].status}", False)

    def _draw(self) -> None:
        try:
            with tqdm(range(self.draws), "sampling", disable=not self._progress) as bar:
                for iteration in bar:
                    if iteration and self.groups[0].spent:
                        break
                    for group, trace in zip(self.groups, self._traces, strict=True):
                        info = group.advance(iteration)
                        trace.append(info._asdict() | group.notes | {"inputs": group.draw})
        except KeyboardInterrupt:
            if not len(self._traces[-1]):
                raise


def start_chains(
    plan: Plan, init: Tensor | None, rng: torch.Generator, progress: bool
) -> tuple[list[Chains], dict[int, str]]:
    """The chains of each group of problems, and why some problems have none."""
    if isinstance(plan.settings, AIS):
        raise ModelError("AIS is for `evidence`. To draw samples, use `GibbsTempering()`.")
    problem = plan.posterior.outline
    special = PathChains if plan.in_blocks else SurfaceChains if plan.level else None
    kind = special or next(v for k, v in CHAINS.items() if isinstance(plan.settings, k))
    groups = [kind(plan, posterior, rng) for posterior in plan.groups()]
    refused = Refusals(problem.refused)
    with tqdm(desc="start", unit=" stages", disable=not progress) as bar:
        for group in groups:
            group.start(None if init is None else init[group.indices].flatten(0, 1), bar)
            refused.update(group.refused)
    refused.require_a_survivor(problem.problems, problem.batch)
    return [group for group in groups if group.indices], dict(sorted(refused.items()))
