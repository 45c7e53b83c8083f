"""Find the fastest way to differentiate a model twice that gives the right answer.

Differentiation modes fail, or are silently wrong, on more layers than a list could name. So each is
tried on a two-dimensional slice of the model, against plain autograd and finite differences.
"""

import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from dgm_infer.errors import ModelError
from dgm_infer.generators.copies.placement import CPU
from dgm_infer.generators.cost import working_memory
from dgm_infer.geometry.jacobian import (
    DIFFERENCES,
    RECOMPUTED,
    RETAINED,
    DifferentiationMode,
    gradient_of,
)
from dgm_infer.geometry.structure import Structure
from dgm_infer.order_statistics import median
from dgm_infer.probing.sparsity import find_structure, is_monotone, may_have_structure
from dgm_infer.randomness import make_rng, normal
from dgm_infer.targets.conditioned.posterior import Posterior

PLAIN = DifferentiationMode(forward=False, batched=False, passes=2)
FORCES = {
    RETAINED: "by differentiating that",
    RECOMPUTED: "by reverse mode twice",
    DIFFERENCES: "by finite differences",
}
LOOP_COST = 4  # An unbatched pass costs as much as this many batched ones.
PASS_BYTES = 4  # A pass and its gradient take the memory of this many evaluations of the model.
BISECTIONS, LAST_BISECTIONS = {torch.float32: 13, torch.float64: 28}, 4  # To find a kink.
MOST_FLOPS_FOR_KINKS = 2**30  # Past this, `check` would spend minutes on its 60 gradients.
KINK_WIDTH = 1.0  # Wide differences average over kinks, where narrow ones would spike.


class Derivatives(NamedTuple):
    """How to differentiate a model, and what its Jacobian is like.

    Attributes:
        mode: The way to differentiate.
        chunk: The most chains whose Jacobians fit the working memory at once.
        kinked: Whether the first derivative jumps, as a ReLU's does.
        structure: The Jacobian's sparsity, if it has a useful one.
        monotone: Whether the shared inputs of that structure determine all others.
    """

    mode: DifferentiationMode
    chunk: int
    kinked: bool
    structure: Structure | None = None
    monotone: bool = False

    @property
    def seeds(self) -> Tensor | None:
        """The directions along which a sparse Jacobian is taken, or `None` to take all of it."""
        return None if self.structure is None else self.structure.seeds


def plain_attention() -> AbstractContextManager[object]:
    """A context in which attention is not fused, since the fused kind has no second derivative."""
    return sdpa_kernel(SDPBackend.MATH)


class Slice:
    """Two mixtures of the first problem's residuals, on a plane through each of some probes.

    `with_rest` adds the rest of the energy to both, such as the log density of a distribution.
    """

    def __init__(self, posterior: Posterior, with_rest: bool = False) -> None:
        probes = posterior.probes
        posterior = posterior.first_problem()
        # Typical outputs stand in for the data, which might be large enough to swamp a change.
        data = posterior.data._replace(values=median(probes.predicted, 0)[posterior.data.columns])
        self._posterior = posterior.given(*data)
        self._origins = probes.inputs[: min(8, max(2, posterior.chunk // 8))]
        rng = make_rng(1, CPU)
        shapes = (2, posterior.input_dim), (posterior.observed_count, 2), (2, 2)
        plane, mixture, weights = (
            posterior.placement.put(normal(shape, torch.float32, rng)) for shape in shapes
        )
        self._plane = plane / plane.norm(dim=-1, keepdim=True)
        # Not by the spread alone: that of a saturated pixel is far below its rounding.
        size = probes.spread[data.columns] + data.values.abs()
        size = size + 1e-3 * size.median() + 1e-6 * size.max()
        self._mixture = (mixture / (size * data.weight).T).where(data.weight.T > 0, 0.0)
        self._with_rest = with_rest
        with torch.no_grad():
            self._offset, self._rest = self._posterior.residual(self._origins)
        self.centre = self._origins.new_zeros(len(self._origins), 2)
        wide = posterior.placement.dtype == torch.float64
        # Intervals for differences, of which the best depends on curvature and rounding.
        self.widths = [1e-2, 1e-4, 1e-6, 1e-8] if wide else [1e-1, 1e-2, 1e-3, 1e-4]
        self.allowed = 0.01 if wide else 0.05  # The relative error in a gradient.
        self.cotangent = weights.expand(len(self.centre), 2, 2)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        count = len(points) // len(self._origins)
        origins, offset = (x.repeat_interleave(count, 0) for x in (self._origins, self._offset))
        residual, extra = self._posterior.residual(origins + points @ self._plane)
        mixed = (residual - offset) @ self._mixture
        if self._with_rest:
            rest = self._rest.repeat_interleave(count, 0)
            mixed = mixed + ((extra - rest) / (1 + rest.abs()))[:, None]
        return mixed, extra

    def jacobian(self, mode: DifferentiationMode, points: Tensor | None = None) -> Tensor:
        with torch.no_grad():
            return mode.jacobian(self, self.centre if points is None else points)[1]

    def force(self, mode: DifferentiationMode) -> Tensor:
        if mode.force != RETAINED:
            return mode.pull_back(self, self.centre, self.cotangent)
        points = self.centre.clone().requires_grad_()
        return gradient_of((mode.jacobian(self, points)[1] * self.cotangent).sum(), points)

    def secants(self, width: float) -> Tensor:
        """The Jacobian by central differences."""
        steps = width * torch.eye(2, dtype=self.centre.dtype, device=self.centre.device)
        with torch.no_grad():
            rises = [self(self.centre + step)[0] - self(self.centre - step)[0] for step in steps]
        return torch.stack(rises, dim=-1) / (2 * width)


def gradient_error(view: Slice) -> float:
    """The relative error of autograd's Jacobian, against finite differences."""
    return _error(view.jacobian(PLAIN), [view.secants(width) for width in view.widths])


def is_kinked(view: Slice) -> bool:
    """Whether the largest change of the Jacobian along a line outlasts zooming in on it."""
    ends = [view.centre - 1, view.centre + 1]
    slopes = [view.jacobian(PLAIN, end).flatten(1) for end in ends]
    changes = []
    for _ in range(BISECTIONS[view.centre.dtype]):
        middle = (ends[0] + ends[1]) / 2
        slope = view.jacobian(PLAIN, middle).flatten(1)
        left, right = ((slope - end).norm(dim=-1, keepdim=True) for end in slopes)
        for pair, new in ((ends, middle), (slopes, slope)):
            pair[:] = pair[0].where(left > right, new), new.where(left > right, pair[1])
        changes.append(torch.maximum(left, right)[:, 0])
    # A smooth change has shrunk 16 times. With very many kinks, one shrinks 4 times.
    lasting = changes[-1] > 0.2 * changes[-1 - LAST_BISECTIONS]
    lasting &= torch.stack(changes).isfinite().all(0)  # The edge of an overflow is no kink.
    return bool((lasting & (changes[-1] > 1e-4 * slope.norm(dim=-1))).float().mean() >= 0.25)


def choose_derivatives(posterior: Posterior, structured: bool) -> Derivatives:
    """Find the fastest correct mode. Refuses a wrong Jacobian, since the energy depends on it."""
    with plain_attention(), warnings.catch_warnings(action="ignore"):
        view = Slice(posterior)
        if (error := gradient_error(view)) > view.allowed:
            raise ModelError(
                f"The model's gradient is off by {error:.0%} from finite differences, and "
                "ConstrainedHMC's answer depends on it. Look for `detach`, `no_grad`, rounding or "
                "a custom `backward`, or give a positive `noise` and use `HMC()`."
            )
        memory = working_memory(posterior.placement.device)
        fitting = max(1, memory // (PASS_BYTES * posterior.cost.bytes))
        sizes = {True: posterior.input_dim, False: posterior.observed_count}
        modes = [
            DifferentiationMode(f, b, min(sizes[f], fitting))
            for f in (False, True)
            for b in (False, True)
        ]
        modes.sort(key=lambda mode: sizes[mode.forward] * (1 if mode.batched else LOOP_COST))
        expected = [view.jacobian(PLAIN)]
        mode = _first_correct(modes, view.jacobian, expected, 1e-3) or PLAIN
        passes = sizes[mode.forward]
        structure, monotone = None, False
        if structured and may_have_structure(posterior):
            forward = _first_correct((m for m in modes if m.forward), view.jacobian, expected, 1e-3)
            first = posterior.first_problem()
            if forward and (structure := find_structure(first, forward)):
                monotone = is_monotone(first, structure, forward)
                if structure.seeds is not None:
                    passes = len(structure.seeds)
                    mode = forward._replace(passes=min(passes, fitting))
        kinked = is_kinked(view)
        mode = _with_force(mode, view, mode.passes == passes, kinked)
    return Derivatives(mode, max(1, fitting // mode.passes), kinked, structure, monotone)


def describe_derivatives(posterior: Posterior) -> dict[str, str]:
    """Lines for `check` on the gradient and, for a constrained sampler, on the Jacobian."""
    view = Slice(posterior, with_rest=posterior.problem.predictor.adds_energy)
    error = gradient_error(view)
    verdict = "agrees with" if error <= view.allowed else "DISAGREES with"
    lines = {"Gradient": f"{verdict} finite differences (off by {error:.1e})"}
    if posterior.cost.flops <= MOST_FLOPS_FOR_KINKS:
        shape = "has kinks, as ReLU gives" if is_kinked(view) else "shows no kinks"
        lines["Gradient"] += f", and {shape}"
    if posterior.derivatives is None:
        return lines
    mode = posterior.derivatives.mode
    means = f"torch.func, {mode.passes} passes at once" if mode.batched else "plain autograd"
    direction = "forward" if mode.forward else "reverse"
    lines["Jacobian"] = f"{direction} mode by {means}; the force {FORCES[mode.force]}"
    if (structure := posterior.derivatives.structure) is not None:
        lines["Structure"] = (
            f"{'Markov' if structure.sequential else 'independent'} noise in "
            f"{len(structure.rows)} groups, which share {len(structure.shared)} inputs"
        )
    return lines


def _with_force(
    mode: DifferentiationMode, view: Slice, whole: bool, kinked: bool
) -> DifferentiationMode:
    fallback = mode._replace(force=DIFFERENCES, width=KINK_WIDTH if kinked else view.widths[1])
    references = [PLAIN._replace(force=DIFFERENCES, width=width) for width in view.widths]
    if kinked:  # Differences would straddle kinks.
        references = [PLAIN._replace(force=RECOMPUTED)]
    try:
        expected = [view.force(reference) for reference in references]
    except RuntimeError:
        return fallback
    forces = [RETAINED, RECOMPUTED] if whole and mode.batched else [RECOMPUTED]
    # A nearly linear model's differences are all rounding.
    floor = 1e-3 * view.jacobian(PLAIN).flatten(1).norm(dim=-1)
    candidates = (mode._replace(force=force) for force in forces)
    return _first_correct(candidates, view.force, expected, 0.02, floor) or fallback


def _first_correct(
    modes: Iterable[DifferentiationMode],
    compute: Callable[[DifferentiationMode], Tensor],
    expected: list[Tensor],
    allowed: float,
    floor: Tensor | float = 0.0,
) -> DifferentiationMode | None:
    for mode in modes:
        try:
            if _error(compute(mode), expected, floor) <= allowed:
                return mode
        except Exception:  # Transforms fail in many ways, and there is always a slower mode.
            continue
    return None


def _error(found: Tensor, candidates: list[Tensor], floor: Tensor | float = 0.0) -> float:
    """The typical relative distance from the nearest of `candidates`, over the usable probes."""
    found, expected = found.flatten(1), torch.stack(candidates).flatten(2)
    size = torch.maximum(found.norm(dim=-1), expected.norm(dim=-1)) + floor
    errors = ((found - expected).norm(dim=-1) / size).nan_to_num(torch.inf).amin(0)
    usable = expected.isfinite().all(-1).any(0) & (size != 0).any(0)
    return float(errors[usable].median()) if usable.any() else 0.0
