"""A batch of running chains with its tuning, for each sampler."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.adaptation.metric import fit_scale
from dgm_infer.adaptation.solver import cheaper_solver
from dgm_infer.adaptation.step_size import StepSize
from dgm_infer.adaptation.trajectory import JumpProfile, jittered
from dgm_infer.errors import ModelError
from dgm_infer.problems.manifold import Manifold
from dgm_infer.problems.posterior import Posterior
from dgm_infer.run.settle import refusal, settle
from dgm_infer.run.start import start_in_input_space, start_on_manifold
from dgm_infer.samplers.geodesic import SPLITTINGS, Geodesic
from dgm_infer.samplers.leapfrog import InputPoint, Leapfrog, differentiated
from dgm_infer.samplers.projection import QUASI_NEWTON, Projector
from dgm_infer.samplers.settings import HMC, ConstrainedHMC, Hamiltonian
from dgm_infer.samplers.transition import Dynamics, Info, transition

WINDOWS = 10
SHORTEST_WINDOW = 5


class Chains:
    """What the sampling loop drives. A subclass supplies `start`, `dynamics` and `point`."""

    default_warmup: ClassVar[int]
    default_draws: ClassVar[int]
    slow_length: ClassVar[float]
    dynamics: Dynamics[Any]
    point: Any
    step_size: StepSize

    def __init__(
        self, settings: Hamiltonian, posterior: Posterior, probes: Tensor, rng: torch.Generator
    ) -> None:
        self.settings, self.posterior, self.probes, self.rng = settings, posterior, probes, rng
        self.steps = settings.steps or 8

    @property
    def inputs(self) -> Tensor:
        """The generator's inputs, `(chain, d)`."""
        return self.point.position[:, : self.posterior.input_dim]

    @property
    def largest_step(self) -> float:
        return self.settings.step_size or self.step_size.value

    @property
    def default_count(self) -> int:
        """Enough chains that the time goes to arithmetic rather than to call overhead."""
        raise NotImplementedError

    def start(self, count: int, init: Tensor | None, bar: tqdm) -> None:
        """Place `count` chains, at `init` if that is given."""
        raise NotImplementedError

    def advance(self, iteration: int, profile: JumpProfile | None = None) -> tuple[Info, int]:
        """Move every chain once. Returns what happened and the number of steps."""
        steps = jittered(self.steps, iteration)
        watch = None if profile is None else profile.record
        self.point, info = transition(
            self.dynamics, self.point, self.largest_step, steps, self.rng, watch
        )
        return info, steps

    def warm_up(self, iterations: int) -> Iterator[float]:
        """Tune in windows, yielding each iteration's acceptance rate. The last tunes the step."""
        windows = max(1, min(WINDOWS, iterations // SHORTEST_WINDOW))
        for window in range(windows):
            length = (iterations + window) // windows
            profile = JumpProfile(self.steps, self.inputs)
            for iteration in range(length):
                profile.begin(self.inputs)
                acceptance = float(self.advance(iteration, profile)[0].acceptance_rate.mean())
                self.step_size.update(acceptance)
                self._observe()
                yield acceptance
            self.step_size.settle()
            if later := windows - 1 - window:
                best = profile.best_steps(self.largest_step, self.slow_length, later > 1)
                self.steps = self.settings.steps or best
                self._retune(window)
                self.step_size.restart()

    def _observe(self) -> None:
        """Note the state after a warm-up iteration."""

    def _retune(self, window: int) -> None:
        """Change the dynamics at the end of a window."""


class InputChains(Chains):
    """`HMC`, which also tunes its metric."""

    default_warmup, default_draws = 70, 500
    slow_length = 7.5
    settings: HMC
    dynamics: Leapfrog
    point: InputPoint
    MAX_HISTORY = 2**22  # Numbers kept for the metric.

    @property
    def default_count(self) -> int:
        return 128 if self.posterior.is_small else 256 if self.posterior.size <= 2**16 else 32

    def start(self, count: int, init: Tensor | None, bar: tqdm) -> None:
        if init is None:
            init, _, scale, step_size = start_in_input_space(self.posterior, count, self.rng, bar)
        else:
            scale, step_size = torch.ones_like(init[0]), 0.1
        self.dynamics = Leapfrog(differentiated(self.posterior.energy), scale)
        self.point = self.dynamics.point(init)
        # A high target, because the chains that fall behind are those in the stiffest regions.
        self.step_size = StepSize(step_size, largest=2.0, target=0.87)
        self._history: list[InputPoint] = []

    def _observe(self) -> None:
        self._history.append(self.point)
        del self._history[: -max(1, self.MAX_HISTORY // self.point.position.numel())]

    def _retune(self, window: int) -> None:
        positions, _, gradients = (torch.cat(field) for field in zip(*self._history, strict=True))
        scale = fit_scale(positions, gradients, self.dynamics.scale)
        self.dynamics = self.dynamics._replace(scale=scale)
        # Earlier draws fade, in case the chains were still on their way in.
        del self._history[: len(self._history) // (2 if window < 3 else 4)]


class ManifoldChains(Chains):
    """`ConstrainedHMC`, which also chooses its projection."""

    default_warmup, default_draws = 30, 200
    slow_length = 4.5  # Shorter, because each step may fail to project.
    settings: ConstrainedHMC
    dynamics: Geodesic

    @property
    def default_count(self) -> int:
        return 64 if self.posterior.is_small else 32 if self.posterior.size <= 2**16 else 8

    def start(self, count: int, init: Tensor | None, bar: tqdm) -> None:
        manifold, settings = Manifold(self.posterior, self.probes), self.settings
        if init is None:
            position = start_on_manifold(manifold, self.probes, count, self.rng, bar)
        else:
            position, landed = settle(manifold, manifold.lift(init))
            if not landed.all():
                cause = refusal(manifold, position[~landed], self.probes)
                raise ModelError(f"No start was found near `init`; try without it. {cause}")
        method = QUASI_NEWTON if settings.projection == "auto" else settings.projection
        self.dynamics = Geodesic(
            manifold,
            SPLITTINGS[settings.splitting],
            Projector(manifold, method),
            settings.inner_steps,
        )
        self.point = manifold.point(position)
        # A quarter turn of the Gaussian splitting already gives an independent draw.
        self.step_size = StepSize(0.25, largest=math.pi / 2, target=0.8)

    def _retune(self, window: int) -> None:
        if self.settings.projection == "auto" and window == 2:
            self.dynamics = cheaper_solver(self.dynamics, self.point, self.largest_step, self.rng)
