"""A short run of `HMC`, which gives tempering its base, its metric and its step size."""

from typing import Any

import torch
from torch import Tensor

from dgm_infer.adaptation.step_size import StepSize, update_all, values_of
from dgm_infer.batch import by_problem, take
from dgm_infer.mcmc.force import ForceKernel
from dgm_infer.mcmc.leapfrog import Evaluator
from dgm_infer.mcmc.transition import transition
from dgm_infer.samplers.chains import start_chains
from dgm_infer.samplers.hmc import HMC
from dgm_infer.samplers.tempering.bridge import Bridge, at_beta
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Target
from dgm_infer.targets.transformed import GaussianBase, WhitenedTarget, given_base

WARMUP, DRAWS, FEWEST_CHAINS = 35, 25, 16  # The size of the pilot run.
WIDTH = 8.0  # A density has no prior, so its modes are sought from a Gaussian this wide.
LARGEST_STEP, TUNING_ITERATIONS = 0.9, 10  # For the tuning of the bridge's step size.
CHANCE = 2.0  # The ratio of curvature to the draws' precision that sampling error can explain.


class _PlainHMC(HMC):
    """Tunes the step for the integrator of a `Bridge`, which has no low rank and no rotation."""

    def build(self, target: Target) -> ForceKernel:
        kernel = super().build(target)
        kernel.is_low_rank = kernel.rotates = False
        return kernel


def fit_bridge(
    target: Target, evaluate: Evaluator, base: Any, options: StartOptions, rng: torch.Generator
) -> tuple[Bridge | None, dict[int, str]]:
    """The bridges of the problems that have a start, and by place why the others have none.

    The pilot anneals even where `init` is given, because a base must cover every mode.
    """
    is_fitted = isinstance(base, str) and base == "fitted"
    chosen = None if is_fitted else given_base(base, target, target.indices)
    width = 1.0
    searched = target
    if not target.has_prior:
        width = max(WIDTH, 0.0 if options.init is None else float(options.init.abs().max()))
        ones = target.data[0].new_ones(1, target.input_dim)
        searched = WhitenedTarget(target, GaussianBase(0 * ones, width * ones))
    options = options._replace(chains=max(options.chains, FEWEST_CHAINS), init=None)
    pilot, reasons = start_chains(_PlainHMC(), searched, options, rng)
    refused = {target.indices.index(index): why for index, why in reasons.items()}
    if pilot is None:
        return None, refused
    for iteration in range(WARMUP):
        pilot.warm_up(iteration, WARMUP, rng)
    positions = []
    for _ in range(DRAWS):
        pilot.step(rng)
        positions.append(pilot.kernel.position(pilot.state))
    kept = [k for k in range(len(target.indices)) if k not in refused]
    draws = width * by_problem(torch.stack(positions, 1).cpu(), len(kept)).flatten(1, 2).double()
    metric = width * pilot.state.parameters["scale"].cpu().double()
    found, curvature = _aligned(_fitted(draws, metric), metric)
    # The metric lies halfway between the posterior's width and its curvature. Where those differ by
    # more than chance, as they do across modes, go the rest of the way to the curvature.
    curvature = curvature * (curvature / CHANCE).clamp(min=1)
    if chosen is not None:
        metric = found.root * curvature.rsqrt().view(*curvature.shape, *[1] * (metric.ndim - 2))
        found, curvature = _aligned(take(chosen, torch.tensor(kept, device="cpu")), metric)
    put = target.placement.put
    found = GaussianBase(*map(put, found))
    bridge = Bridge(target.at_places(kept), evaluate, found, put(curvature), pilot.state.step_sizes)
    return _with_tuned_steps(bridge, found.y(width * positions[-1]), rng), refused


def _with_tuned_steps(bridge: Bridge, y: Tensor, rng: torch.Generator) -> Bridge:
    """`bridge`, with step sizes that suit the posterior draws `y`."""
    sizes = [StepSize(min(each, LARGEST_STEP), LARGEST_STEP, 0.85) for each in bridge.step_sizes]
    integrator: Any = bridge.at_fixed_beta(torch.ones_like(bridge.curvature[:, :1]))
    point = at_beta(bridge.likelihood(y), torch.ones_like(y[:, 0]))
    steps = [3] * len(sizes)
    for _ in range(TUNING_ITERATIONS):
        point, info = transition(integrator, point, values_of(sizes), steps, rng)
        update_all(sizes, info.acceptance_rate, steps)
    for each in sizes:
        each.average()
    return bridge._replace(step_sizes=values_of(sizes))


def _fitted(draws: Tensor, metric: Tensor) -> GaussianBase:
    """The moments of `(problem, n, d)`, shrunk towards the metric (Graham 2018, section 5.5)."""
    _, count, size = draws.shape
    mean = draws.mean(1)
    centred = draws - mean[:, None]
    if metric.ndim == 2:
        return GaussianBase(mean, ((centred.square().sum(1) + metric**2) / (count + 1)).sqrt())
    covariance = (centred.mT @ centred + size * metric @ metric) / (count + size)
    values, vectors = torch.linalg.eigh(covariance)
    deviations = values.clamp(min=1e-14 * values[:, -1:]).sqrt()
    return GaussianBase(mean, (vectors * deviations[:, None]).mT)


def _aligned(base: GaussianBase, metric: Tensor) -> tuple[GaussianBase, Tensor]:
    """The Gaussian `base`, rotated so that the metric is diagonal in `y`; and that diagonal."""
    mean, root = base
    if root.ndim == metric.ndim == 2:
        return base, (root / metric) ** 2
    root, metric = (each if each.ndim == 3 else each.diag_embed() for each in (root, metric))
    axes, ratios, _ = torch.linalg.svd(root @ torch.stack([each.inverse() for each in metric]))
    return GaussianBase(mean, axes.mT @ root), ratios**2
