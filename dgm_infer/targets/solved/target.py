"""The posterior of a few parameters θ, where the data `y` and θ fix the noise `u`.

The manifold is then a graph over θ, whose density is `N(θ) N(u(θ)) / |∂y/∂u|`. Plain HMC samples
that, and each draw is completed with its noise.
"""

import copy
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

import torch
from torch import Tensor

from dgm_infer.arrays import as_numbers
from dgm_infer.batch import by_problem
from dgm_infer.generators.base import Generator, probe_inputs
from dgm_infer.generators.decoder import Decoder
from dgm_infer.generators.reshaped import Reshaped
from dgm_infer.geometry.jacobian import gradient_of
from dgm_infer.geometry.structure import StructureBroken
from dgm_infer.jit.agreement import disagreement
from dgm_infer.manifolds.system import tolerance
from dgm_infer.probing.faults import is_random
from dgm_infer.targets.base import Start, Target
from dgm_infer.targets.conditioned.criticism import decoding_draws
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.fit import Fit
from dgm_infer.targets.solved.noise import ByAlgebra, ByNewton, NoiseSolver

FEWEST_OBSERVED = 8  # With fewer, the manifold is as quick, and has no walls.
MOST_PARAMETERS, MOST_FREE = 64, 512  # Free inputs: those that reach the data, and all.
PROBES, CHECKED = 32, 16  # Prior and posterior draws at which the solution is tested.
WIDENING = 4.0  # Of the posterior draws, to test the solution beside them too.
MOST_CHAINS, MOST_COSTLY_CHAINS, FEWEST_CHAINS = 256, 128, 8  # By default.
MOST_NUMBERS = 2**15  # The inputs of all default chains together.
MOST_PARTICLES = 1024  # Exact data are far narrower than the prior, so annealing takes long.
NOT_SOLVED = (
    "The noise was solved for, but at these draws the solution is not the only one or does not "
    "give the data, so they may be wrong. Run again with `ConstrainedHMC()`."
)
DRIFTS = (
    "The simulator magnifies rounding, so from the sampled inputs it misses the data by up to "
    "{:.2g}. The inputs are right, but the outputs that the result recomputes from them drift."
)


class SolvedTarget(Target):
    """The free inputs of a `posterior` whose other inputs a `solver` finds."""

    reason = "the data fix the noise, so the parameters have a density of their own"
    why_not_fused = "solving for the noise has a compiled form of its own"
    suits_a_learnt_force = False  # Where a value nears the end of its range, the force is steep.
    steps_to_keep = 3.0  # The noise is solved for once more, and then decoded and diagnosed.

    @classmethod
    def of(cls, posterior: Posterior) -> Self | None:
        """The target, if `posterior` is of this kind. Any doubt leaves it to the manifold."""
        probes = probe_inputs(PROBES, posterior.input_dim, posterior.placement)
        for way in (_by_algebra, _by_newton):
            # A model fails in many ways, and the general sampler's probe explains them.
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                solver = way(posterior, probes)
                if solver is not None and solver.holds_at(probes):
                    return cls(posterior, solver)._probed(probes)
        return None

    def __init__(self, posterior: Posterior, solver: NoiseSolver) -> None:
        super().__init__(Reshaped((len(solver.free),)), posterior.placement)
        self.generator._most_particles = MOST_PARTICLES
        self.take_sizes_from(posterior)
        self._posterior, self._solver = posterior, solver
        self.data = (posterior.data.values,)
        self.size, self.cost = 8 * self.input_dim, solver.cost
        self.chunk = self.cost.chunk(self.placement.device)
        self.draws_are_inputs = posterior.draws_are_inputs
        fitting = 1 << max(MOST_NUMBERS // posterior.input_dim, FEWEST_CHAINS).bit_length() - 1
        most = MOST_COSTLY_CHAINS if self.cost.is_costly else MOST_CHAINS
        self.usual_run = min(fitting, most), posterior.constrained_draws

    def _probed(self, probes: Tensor) -> Self | None:
        """This target with its `gradient_free` inputs, or `None` if it does not suit."""
        posterior, first = self._posterior, self.first_problem()
        if is_random(lambda x: posterior.predict(x)["mean"], probes[:4]):
            return None
        free = probes.index_select(1, self._solver.free).requires_grad_()
        energy = first.neg_log_likelihood(free)
        has_gradient = (gradient_of(energy.sum(), free).abs() > 0).any(0)
        if not 0 < has_gradient.sum() <= min(MOST_PARAMETERS, posterior.observed_count):
            return None
        with torch.no_grad():
            redrawn = first.neg_log_likelihood(free.where(has_gradient, 4 * free.roll(1, 0)))
        if not torch.allclose(redrawn, energy, equal_nan=True):
            if (~has_gradient).sum() > MOST_PARAMETERS:
                return None
            self.gradient_free = ~has_gradient
        if (init := posterior.options.init) is not None:
            given = as_numbers("init", init)
            if given.shape[-1:] != (posterior.input_dim,):
                return None
        return self

    def _data_for(self, inputs: Tensor) -> Tensor:
        (values,) = self.data
        return values[:, None].expand(-1, len(inputs) // len(values), -1).flatten(0, 1)

    def neg_log_likelihood(self, inputs: Tensor) -> Tensor:
        energy = self._solver.energy(inputs, self._data_for(inputs))
        return energy.where(energy.isfinite(), torch.inf)

    @property
    def has_walls(self) -> bool:
        return True

    def violations(self, inputs: Tensor) -> Tensor:
        return (~self.kept(inputs).isfinite()).sum(-1).to(inputs.dtype)

    @torch.no_grad()
    def kept(self, position: Tensor) -> Tensor:
        return self._solver.draw(position, self._data_for(position))

    @property
    def kept_inputs(self) -> int:
        return self._posterior.input_dim

    def only(self, indices: Sequence[int]) -> Self:
        part = copy.copy(self)
        part._posterior = self._posterior.only(indices)
        part.indices, part.data = list(indices), (part._posterior.data.values,)
        return part

    def groups(self, indices: Sequence[int]) -> list[Self]:
        return [self.only(indices)]

    def memory(self, chains: int, draws: int, entries: int = 0) -> dict[str, int]:
        problems, size = len(self.indices), self.placement.dtype.itemsize
        at_once = min(problems * self.particle_count(chains), self.chunk)
        return {
            "draws": 2 * problems * chains * draws * (self.decoder.input_dim + 8) * size,
            "states": 16 * problems * chains * (self.input_dim + entries) * size,
            "the model": 2 * at_once * (self.cost.bytes + 4 * self.kept_inputs * size),
        }

    def inputs_at(self, init: Tensor) -> Tensor:
        return init[..., self._solver.free.cpu()]

    def confirm(self, start: Start) -> None:
        if start.refused:  # The general sampler may find a start, or will say why there is none.
            raise StructureBroken
        draws = by_problem(self.kept(start.position), len(self.indices))
        if self._largest_miss(dict(zip(self.indices, draws, strict=True))) == math.inf:
            raise StructureBroken

    @torch.no_grad()
    def _largest_miss(self, draws: dict[int, Tensor]) -> float:
        """The largest `_miss` over the problems, each at the first few of its `draws`."""
        decoding = decoding_draws(self._posterior)
        return max(
            self._miss(decoding.only([index]), self.placement.put(own[:CHECKED]))
            for index, own in draws.items()
        )

    def _miss(self, one: Posterior, draws: Tensor) -> float:
        """How far the model, as written, misses the data of `one` problem at its `draws`.

        It is zero within the tolerance, and infinite if rounding does not explain it.
        """
        inputs, free = draws[:, : self.kept_inputs], self._solver.free
        centre = inputs[:, free].mean(0)
        # Where the solver is wrong it may see a wall, which the chains would only come up to.
        beyond = inputs.index_copy(1, free, centre + WIDENING * (inputs[:, free] - centre))
        with torch.enable_grad():
            if not self._solver.holds_at(torch.cat([inputs, beyond])):
                return math.inf
        gaps = one.residual(draws)[0].abs()
        if (gaps <= tolerance(one.data.values)).all():
            return 0.0
        data = one.data.values.expand_as(gaps)
        if disagreement(data, lambda x: data + one.residual(x)[0], [draws], may_be_finite=True):
            return math.inf
        return float(gaps.nan_to_num(1e300).clamp(max=1e300).max())

    @property
    def decoder(self) -> Generator:
        return self._posterior.decoder

    def fingerprint(self) -> list[Tensor]:
        return self._posterior.fingerprint()

    def describe(self) -> dict[str, str]:
        solved = self.kept_inputs - self.input_dim
        noise = f"{solved} inputs are solved for {self._solver.method}; HMC moves {self.input_dim}"
        return {"Model": self._posterior.describe()["Model"], "Structure": noise}

    def criticise(self, draws: dict[int, Tensor]) -> tuple[dict[int, Fit], list[str]]:
        fits, messages = self._posterior.criticise(draws)
        if miss := self._largest_miss(draws):
            messages.append(NOT_SOLVED if miss == math.inf else DRIFTS.format(miss))
        return fits, messages

    def warning_messages(self) -> list[str]:
        return self._posterior.warning_messages()


def may_fix_the_noise(problem: Any) -> bool:
    """Whether a conditioned `problem` has only exact values, and nearly as many as inputs."""
    first, *others = problem.observations.values()
    free = problem.generator.input_dim - len(first.rows)
    return (
        len(first.rows) >= FEWEST_OBSERVED
        and 0 < free <= MOST_FREE
        and not (isinstance(problem.generator, Decoder) or problem.predictor.adds_energy)
        and all(x.exact_count == len(first.rows) for x in (first, *others))
        and all(torch.equal(each.rows, first.rows) for each in others)
    )


def _by_algebra(posterior: Posterior, probes: Tensor) -> NoiseSolver | None:
    placed = posterior.model
    if (model := placed.running(posterior.unrolled)(probes[:1])) is None:
        return None
    model = model._replace(values=placed.running(model.values))
    rows = posterior.data.columns[0].tolist()
    solver = ByAlgebra(model, rows, probes, posterior.qualified("noise"))
    return (
        solver if solver.is_stable(probes, posterior.data.values[:1].expand(PROBES, -1)) else None
    )


def _by_newton(posterior: Posterior, probes: Tensor) -> NoiseSolver | None:
    if posterior.cost.own_operations or posterior.decoder.input_dim != posterior.input_dim:
        return None

    def predicted(inputs: Tensor) -> Tensor:
        return posterior.predict(inputs)["mean"].index_select(1, posterior.data.columns[0])

    return ByNewton(predicted, probes, posterior.cost, posterior.qualified("noise"))
