"""Which chains run each sampler."""

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.errors import ModelError
from dgm_infer.inference.plan import Plan
from dgm_infer.run.black_box_chains import GradientChains
from dgm_infer.run.chains import Chains
from dgm_infer.run.hamiltonian import InputChains, ManifoldChains
from dgm_infer.run.path_chains import PathChains
from dgm_infer.run.pool import PoolChains
from dgm_infer.run.simulation_chains import SimulationChains
from dgm_infer.run.surface_chains import SurfaceChains
from dgm_infer.run.sweeps import SweepChains
from dgm_infer.run.tempered import GibbsChains, JointChains, LadderChains
from dgm_infer.samplers.gradient_free import FromPrior, Sweeping
from dgm_infer.samplers.likelihood_free import HamiltonianABC, SyntheticMCMC
from dgm_infer.samplers.settings import HMC, ConstrainedHMC, Sampler
from dgm_infer.samplers.tempering import AIS, GibbsTempering, SimulatedTempering, TemperedHMC
from dgm_infer.targets.conditioned.condition import Refusals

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


def start_chains(
    plan: Plan, init: Tensor | None, rng: torch.Generator, progress: bool
) -> tuple[list[Chains], dict[int, str]]:
    """The chains of each group of problems, and why some problems have none."""
    if isinstance(plan.settings, AIS):
        raise ModelError("AIS is for `evidence`. To draw samples, use `GibbsTempering()`.")
    problem = plan.posterior.metadata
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
