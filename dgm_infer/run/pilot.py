"""A short run of `HMC`, which gives tempering its base, its metric and its step size."""

import math
from statistics import median
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.adaptation.step_size import StepSize, update_all
from dgm_infer.batch import take
from dgm_infer.inference.loop import Run
from dgm_infer.inference.plan import Plan
from dgm_infer.mcmc.leapfrog import differentiated, evaluator
from dgm_infer.mcmc.transition import transition
from dgm_infer.run.chains import Chains
from dgm_infer.run.hamiltonian import InputChains
from dgm_infer.samplers.heat import Heat, at_beta
from dgm_infer.samplers.settings import HMC
from dgm_infer.targets.base import Target
from dgm_infer.targets.density.density import DensityTarget
from dgm_infer.targets.whitened import GaussianBase, WhitenedTarget, given_base

WARMUP, DRAWS, FEWEST_CHAINS = 35, 25, 16
WIDTH = 8.0  # A density has no prior, so its modes are sought from a Gaussian this wide.
MOST_STEPS, LARGEST_STEP = 12, 0.9
TUNING, CHANCE = 10, 2.0


class Bridge(NamedTuple):
    """From a base to each of some problems."""

    whitened: WhitenedTarget
    heat: Heat
    step_sizes: list[float]

    @property
    def steps(self) -> list[int]:
        """Enough for about a quarter turn."""
        count = min(math.ceil(1.6 / median(self.step_sizes)), MOST_STEPS)
        return [count] * len(self.step_sizes)

    def for_problems(self, places: list[int]) -> "Bridge":
        heat = self.heat.for_problems(torch.tensor(places, device=self.heat.stiffness.device))
        return Bridge(self.whitened.given(*heat.tables), heat, [self.step_sizes[k] for k in places])


def fit_bridge(
    plan: Plan, target: Target, base: Any, init: Tensor | None, rng: torch.Generator, bar: tqdm
) -> tuple[Bridge | None, dict[int, str]]:
    """The bridges of the problems that have a start, and by place why the others have none.

    The pilot anneals even where `init` is given, because a base must cover every mode.
    """
    is_fitted = isinstance(base, str) and base == "fitted"
    chosen = None if is_fitted else given_base(base, target, target.indices)
    width, searched = 1.0, target
    if isinstance(target, DensityTarget):
        width = max(WIDTH, 0.0 if init is None else float(init.abs().max()))
        ones = target.example.new_ones(1, target.input_dim)
        searched = WhitenedTarget(target, GaussianBase(0 * ones, width * ones))
    chains = max(plan.chains, FEWEST_CHAINS)
    plan = plan._replace(settings=HMC(), chains=chains, warmup=WARMUP, draws=DRAWS)
    pilot = InputChains(plan, searched, rng)

    def start() -> tuple[list[Chains], dict[int, str]]:
        pilot.start(None, bar)
        return [pilot] if pilot.indices else [], pilot.refused

    if (run := Run(plan, start, rng, progress=False)).is_interrupted:
        raise KeyboardInterrupt
    refused = {target.indices.index(index): why for index, why in run.refused.items()}
    if not run.groups:
        return None, refused
    draws = width * run.parts()[0][1]["inputs"].flatten(1, 2).double()
    metric = width * pilot.dynamics.scale.cpu().double()
    kept = torch.tensor([k for k in range(len(target.indices)) if k not in refused], device="cpu")
    found, stiffness = _aligned(_fitted(draws, metric), metric)
    # The metric lies halfway between the posterior's width and its curvature. Where those differ by
    # more than chance, as they do across modes, go the rest of the way to the curvature.
    stiffness = stiffness * (stiffness / CHANCE).clamp(min=1)
    if chosen is not None:
        metric = found.root * stiffness.rsqrt().view(*stiffness.shape, *[1] * (metric.ndim - 2))
        found, stiffness = _aligned(take(chosen, kept), metric)
    put = target.placement.put
    survivors = target.given(*take(tuple(target.data), kept.to(rng.device)))
    whitened = WhitenedTarget(survivors, GaussianBase(*map(put, found)))
    neg_log_likelihood = differentiated(
        lambda y, *tables: whitened.given(*tables).neg_log_likelihood(y)
    )
    heat = Heat(evaluator(neg_log_likelihood, whitened.chunk), whitened.data, put(stiffness))
    bridge = Bridge(whitened, heat, pilot.largest_steps)
    return _tuned(bridge, whitened.base.y(width * pilot.inputs), rng), refused


def _tuned(bridge: Bridge, y: Tensor, rng: torch.Generator) -> Bridge:
    """With step sizes that suit the posterior draws `y`."""
    heat, sizes = bridge.heat, [StepSize(each, LARGEST_STEP, 0.85) for each in bridge.step_sizes]
    dynamics: Any = heat.fixed(torch.ones_like(heat.stiffness[:, :1]))
    point, steps = (
        at_beta(heat.neg_log_likelihood(y, heat.tables), torch.ones_like(y[:, 0])),
        [3] * len(sizes),
    )
    for _ in range(TUNING):
        point, info = transition(dynamics, point, [each.value for each in sizes], steps, rng)
        update_all(sizes, info.acceptance_rate, steps)
    for each in sizes:
        each.settle()
    return bridge._replace(step_sizes=[each.value for each in sizes])


def _fitted(draws: Tensor, metric: Tensor) -> GaussianBase:
    """The moments of `(problem, n, d)`, shrunk towards the metric (Graham 2018, section 5.5)."""
    mean, (_, count, size) = draws.mean(1), draws.shape
    centred = draws - mean[:, None]
    if metric.ndim == 2:
        return GaussianBase(mean, ((centred.square().sum(1) + metric**2) / (count + 1)).sqrt())
    values, vectors = torch.linalg.eigh(
        (centred.mT @ centred + size * metric @ metric) / (count + size)
    )
    return GaussianBase(
        mean, (vectors * values.clamp(min=1e-14 * values[:, -1:]).sqrt()[:, None]).mT
    )


def _aligned(base: GaussianBase, metric: Tensor) -> tuple[GaussianBase, Tensor]:
    """The same Gaussian, turned so that the metric is diagonal in `y`; and that diagonal."""
    mean, root = base
    if root.ndim == metric.ndim == 2:
        return base, (root / metric) ** 2
    root, metric = (each if each.ndim == 3 else each.diag_embed() for each in (root, metric))
    axes, ratios, _ = torch.linalg.svd(root @ torch.stack([each.inverse() for each in metric]))
    return GaussianBase(mean, axes.mT @ root), ratios**2
