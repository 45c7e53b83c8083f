"""The plan of a run on a `BlackBox`, and what it costs in simulations."""

import torch

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import probe_inputs
from dgm_infer.inference.plan import Plan, Request
from dgm_infer.run.memory import check_parts, estimate_plainly
from dgm_infer.samplers.likelihood_free import HamiltonianABC, LikelihoodFree
from dgm_infer.smc.start import read_init
from dgm_infer.targets.black_box.black_box import BlackBox, BlackBoxTarget

CHAINS, WARMUP, DRAWS = 8, 200, 1000
PROBES, MOST_DIFFERENCES, FEWEST_ITERATIONS = 100, 8, 40
APPROXIMATE = (
    "; the draws are approximate, and a model written in torch as a `Simulator` has exact samplers"
)


def directions_for(settings: HamiltonianABC, box: BlackBoxTarget) -> int | None:
    """SPSA's number of directions, or `None` for finite differences."""
    is_small = int((~box.prior.is_whole).sum()) <= MOST_DIFFERENCES
    by_axes = settings.gradient == "finite-difference" or (settings.gradient == "auto" and is_small)
    return None if by_axes else settings.perturbations


def iteration_cost(settings: LikelihoodFree, box: BlackBoxTarget) -> int:
    """The most simulations that one chain takes in one iteration."""
    if not isinstance(settings, HamiltonianABC):
        return 2 * box.replicates
    pairs = directions_for(settings, box) or int((~box.prior.is_whole).sum())
    return (2 * pairs + 3) * box.replicates


def plan_black_box(problem: BlackBox, request: Request) -> Plan:
    """Under a budget, the start and the default warm-up take at most a quarter each."""
    sampler, chains, draws, warmup, device, dtype, init, *_ = request
    settings = HamiltonianABC() if sampler is None else sampler
    if not isinstance(settings, LikelihoodFree):
        raise ModelError(
            f"{sampler!r} cannot sample a `BlackBox`. Use `HamiltonianABC()` or `SyntheticMCMC()`, "
            "or write the model in torch as a `Simulator`."
        )
    if str(device or "cpu") != "cpu" or dtype not in (None, torch.float64):
        raise ModelError("A `BlackBox` runs on the CPU in float64. Leave `device` and `dtype` out.")
    box, chains, draws = (
        BlackBoxTarget(problem, settings.likelihood),
        chains or CHAINS,
        draws or DRAWS,
    )
    cost, budget = chains * iteration_cost(settings, box), settings.budget
    entries = cost // chains * (box.input_dim + box.cost.bytes // 8)
    check_parts(box, estimate_plainly(box, entries, chains, request.held(draws)))
    if warmup is None:
        warmup = WARMUP if budget is None else min(WARMUP, budget // (4 * cost))
    least = max(FEWEST_ITERATIONS, 2 * warmup) * cost + 2 * PROBES
    if budget is not None and budget < least:
        raise ModelError(
            f"A `budget` of {budget:,} simulations is too small: an iteration takes up to "
            f"{cost:,}. Pass at least {least:,}, or use fewer `chains`, `replicates` or `warmup`."
        )
    thetas = box.prior(probe_inputs(PROBES, box.input_dim, box.placement))
    if init is not None:
        first = read_init(init, chains, box)[0, :1]
        thetas = box.prior(box.prior.inputs_for(first)).expand_as(thetas)
    box.calls.probe(thetas.numpy())
    reason = "it was asked for" if sampler else "the simulator has no derivatives"
    return Plan(box, settings, reason + APPROXIMATE, chains, draws, warmup)
