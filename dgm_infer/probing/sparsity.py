"""Find a simulator's noise structure by probing. It is checked again at every step of a run."""

import numpy as np
import torch
from torch import Tensor

from dgm_infer.generators.copies.placement import CPU
from dgm_infer.generators.decoder import Decoder
from dgm_infer.geometry.independent import Independent
from dgm_infer.geometry.jacobian import DifferentiationMode
from dgm_infer.geometry.markov import Markov
from dgm_infer.geometry.patterns import independent_groups, markov_groups
from dgm_infer.geometry.structure import Structure, determinant, whitener
from dgm_infer.randomness import make_rng, uniform
from dgm_infer.targets.conditioned.posterior import Posterior

FEWEST_OBSERVED = 16  # Below this many observations, dense algebra is as fast.
MAX_ENTRIES = 2**28  # The size limit of the one full Jacobian that probing takes.
ATTEMPTS, CHECKED = 4, 8  # Patterns to try, and a batch of points at which to check each.


def may_have_structure(posterior: Posterior) -> bool:
    """Whether the Jacobian may have a sparsity pattern that is worth looking for."""
    observed = posterior.observed_count
    first = posterior.observations[0]
    return (
        not isinstance(posterior.problem.generator, Decoder)
        and min(observed, posterior.input_dim) >= FEWEST_OBSERVED
        and observed * posterior.input_dim <= MAX_ENTRIES
        and posterior.exact_count in (0, observed)
        and all(
            torch.equal(each.rows, first.rows) and each.exact_count == first.exact_count
            for each in posterior.observations
        )
    )


def find_structure(posterior: Posterior, mode: DifferentiationMode) -> Structure | None:
    """One problem's sparsity, if it holds at the probes and at wider ones. `mode` is forward."""
    inputs = posterior.probes.inputs
    pattern = np.zeros((posterior.observed_count, posterior.input_dim), bool)
    point = inputs[:1]
    for _ in range(ATTEMPTS):
        pattern |= _pattern(posterior, point, mode)
        if (structure := _recognise(posterior, pattern)) is None:
            return None
        usual = inputs[: CHECKED // 4 if structure.sequential else 4 * CHECKED]
        points = torch.cat([usual, 2 * usual])
        block = _derivatives(posterior, points, mode, structure)
        if not (violated := structure.violated(block)).any():
            return structure if _is_regular(posterior, structure, block[: len(usual)]) else None
        point = points[violated][:1]
    return None


def is_monotone(posterior: Posterior, structure: Structure, mode: DifferentiationMode) -> bool:
    """Whether, given the shared inputs, each group of one problem seems to have one solution."""
    if not structure.square:
        return False
    centres = posterior.probes.inputs[: 2 if structure.sequential else 4]
    own = structure.columns.flatten()
    points = centres.repeat_interleave(3, dim=0)
    points[1::3, own], points[2::3, own] = -centres[:, own], 2 * centres[:, own].roll(1, 1)
    signs = determinant(structure.own(_derivatives(posterior, points, mode, structure)))
    signs = signs.unflatten(0, (-1, 3))
    return not ((signs > 0).any(1) & (signs < 0).any(1)).any()


def _is_regular(posterior: Posterior, structure: Structure, block: Tensor) -> bool:
    """Whether each group's own inputs can move its observations, at most probes."""
    if not posterior.exact_count:
        return True
    block = block[block.isfinite().flatten(1).all(-1)]
    return bool(len(block)) and bool(is_singular(structure, block).float().mean() < 0.25)


def is_singular(structure: Structure, block: Tensor) -> Tensor:
    """For each chain, whether finite derivatives leave some exact group without full rank."""
    own = structure.split(block)[1] if isinstance(structure, Independent) else structure.own(block)
    return block.isfinite().flatten(1).all(-1) & ~whitener(own).isfinite().flatten(1).all(-1)


def _derivatives(
    posterior: Posterior, points: Tensor, mode: DifferentiationMode, structure: Structure
) -> Tensor:
    rows = max(1, posterior.chunk // (2 * mode.passes)) if structure.sequential else CHECKED
    with torch.no_grad():
        return torch.cat(
            [mode.jacobian(posterior.residual, x, structure.seeds)[1] for x in points.split(rows)]
        )


def _pattern(posterior: Posterior, point: Tensor, mode: DifferentiationMode) -> np.ndarray:
    every = torch.arange(posterior.input_dim, device=point.device)
    parts = []
    with torch.no_grad():
        for some in every.split(min(mode.passes, 256)):
            block = mode.jacobian(posterior.residual, point, (some[:, None] == every).to(point))[1]
            parts.append((block[0].abs() > 0).cpu())
    return torch.cat(parts, dim=1).numpy()


def _recognise(posterior: Posterior, pattern: np.ndarray) -> Structure | None:
    observed, inputs = pattern.shape
    put = posterior.placement.put
    noisy = not posterior.exact_count
    if (groups := independent_groups(pattern, noisy)) is not None:
        witness = put(1 + uniform((inputs,), torch.float64, make_rng(2, CPU)))
        shared, rows, columns = (put(torch.from_numpy(each)) for each in groups)
        return Independent(shared, rows, columns, observed=observed, noisy=noisy, witness=witness)
    preference = np.zeros(inputs)
    for block in posterior.problem.generator._blocks().values():
        preference[block] = len(block) >= FEWEST_OBSERVED // 2
    if noisy or (groups := markov_groups(pattern, preference)) is None:
        return None
    shared, rows, columns = (put(torch.from_numpy(each)) for each in groups)
    return Markov(shared, rows, columns, inputs)
