"""The plan of a run on a `Density`."""

import math
from contextlib import suppress
from typing import Any

from torch import Tensor

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError
from dgm_infer.generators.base import probe_inputs
from dgm_infer.generators.copies.placement import Placement
from dgm_infer.generators.cost import MAX_BYTES, as_size
from dgm_infer.inference.plan import Plan, Request
from dgm_infer.run.choice import Defaults, choose_placement, defaults_for, needs_gradient
from dgm_infer.run.landing import land_anywhere, land_given
from dgm_infer.run.memory import check_parts, estimate_plainly
from dgm_infer.samplers.gradient_free import FromPrior, RandomWalk
from dgm_infer.samplers.settings import (
    HMC,
    ConstrainedHMC,
    ConstrainedLangevin,
    ConstrainedMetropolis,
    Sampler,
)
from dgm_infer.targets.density.constraint_function import (
    ConstraintFunction,
    constraint_function_for,
)
from dgm_infer.targets.density.density import Density, DensityTarget, has_gradient, home_of

# With no prior to set the scale, tuning takes longer than for a generator.
SURFACES = Defaults((256, 32, 8, 4), 60, 200)
PROBES, MOST_NUMBERS = 16, 2**24


def plan_density(density: Density, request: Request) -> Plan:
    """In float64, unless the user chose or it is a heavy model without a constraint."""
    sampler, chains, draws, warmup, device, dtype, init, *_ = request
    _check(density, sampler)
    hints = [init] if isinstance(init, Tensor) else []
    home = choose_placement(home_of(density, hints), device, dtype)
    try:
        potential, level = _placed(density, request, home if dtype else home.widest())
    except ModelError as error:
        narrow = home.widest().in_other_precision()
        if dtype or narrow is None or error.__cause__ is None:
            raise
        try:  # Its own exception may mean that a function insists on float32.
            potential, level = _placed(density, request, narrow)
        except ModelError:
            raise error from error.__cause__
    if level is None and potential.cost.is_heavy:
        with suppress(ModelError):  # Or it may insist on float64.
            potential = DensityTarget(density, home.put(potential.example))
    settings, reason = _choose(potential, sampler)
    defaults, entries = defaults_for(settings), 0
    if level is not None:
        potential.size += (entries := level.entries)
        defaults = defaults if isinstance(settings, ConstrainedLangevin) else SURFACES
    mass = getattr(settings, "mass", None)
    entries += 4 * potential.input_dim**2 * callable(mass)
    chains, draws = chains or defaults.chains_for(potential), draws or defaults.draws
    check_parts(potential, estimate_plainly(potential, entries, chains, request.held(draws)))
    warmup = defaults.warmup_for(chains) if warmup is None else warmup
    return Plan(potential, settings, reason, chains, draws, warmup, level=level)


def _placed(
    density: Density, request: Request, placement: Placement
) -> tuple[DensityTarget, ConstraintFunction | None]:
    """The energy at `placement`, and the constraint where the sampler needs one."""
    sampler, example, level = request.sampler, _example(density, request.init, placement), None
    if density.constraint is not None or isinstance(sampler, ConstrainedHMC):
        level = constraint_function_for(
            density, example, getattr(sampler, "mass", None) is not None
        )
        if request.init is None:
            example = land_anywhere(level, probe_inputs(PROBES, example.shape[1], placement))[:3]
        else:
            example = land_given(level, example)
    return DensityTarget(density, example), level


def _check(density: Density, sampler: Sampler | None) -> None:
    if (size := math.prod(density.shape)) > MOST_NUMBERS:
        raise ModelError(
            f"`x` has {size:,} entries, past the limit of {MOST_NUMBERS:,} at which a short run "
            f"fills {as_size(MAX_BYTES)}. Use a smaller `shape`."
        )
    if sampler is None:
        return
    defaults_for(sampler)
    name = type(sampler).__name__
    if isinstance(sampler, FromPrior):
        raise ModelError(f"{name} draws from a prior, and a `Density` has none. Use `HMC()`.")
    if density.constraint is not None and not isinstance(sampler, ConstrainedHMC):
        raise ModelError(f"{name} would leave the manifold. Use `ConstrainedHMC()`.")
    if getattr(sampler, "block_length", None) is not None:
        raise ModelError("`block_length` is for an SDE. Leave it out.")


def _example(density: Density, init: Any, placement: Placement) -> Tensor:
    """Three points at which to try the functions."""
    size = math.prod(density.shape)
    if init is None:
        return probe_inputs(3, size, placement)
    points = as_numbers("init", init)
    if not points.numel() or points.numel() % size or not points.isfinite().all():
        raise ModelError(
            f"`init` has shape {tuple(points.shape)}, or is not finite. Pass one point of shape "
            f"{density.shape}, or one for each chain."
        )
    return placement.put(points.reshape(-1, size)[:3].repeat(3, 1)[:3])


def _choose(potential: DensityTarget, wish: Sampler | None) -> tuple[Sampler, str]:
    is_free = isinstance(wish, ConstrainedMetropolis) or getattr(wish, "guidance", None)
    if wish is not None and (is_free or not needs_gradient(wish)):
        return wish, "it was asked for"
    example, is_open = potential.example, potential.density.constraint is None
    # With `init` the examples may be one point, where any function looks constant.
    nearby = example + 1e-6 * probe_inputs(3, potential.input_dim, potential.placement)
    if has_gradient(potential.log_prob, nearby if (example == example[0]).all() else example):
        if wish is not None:
            return wish, "it was asked for"
        if is_open:
            return HMC(), "the density has a gradient and no constraint"
        return ConstrainedHMC(), "the density has a gradient and a constraint"
    other = RandomWalk() if is_open else ConstrainedMetropolis()
    if wish is not None:
        raise ModelError(
            f"`log_prob` has no gradient, which {type(wish).__name__} needs. Write it in torch "
            f"operations without `detach`, or use `{type(other).__name__}()`."
        )
    return other, "`log_prob` has no gradient"
