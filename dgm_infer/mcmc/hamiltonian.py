"""Hamiltonian Monte Carlo as a kernel, for any integrator."""

import math
from statistics import median
from typing import Any

import torch
from torch import Tensor

from dgm_infer.batch import for_each_chain, in_chunks
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, Recorder, Trajectory, metric_of
from dgm_infer.mcmc.kernel import Info, Kernel, Report
from dgm_infer.mcmc.leapfrog import InputPoint, Leapfrog, LowRank
from dgm_infer.mcmc.nuts import MOST_STEPS, no_u_turn
from dgm_infer.mcmc.refinement import NamedTables, Refinement
from dgm_infer.mcmc.single_site import SingleSite
from dgm_infer.mcmc.transition import Integrator, transition
from dgm_infer.targets.base import LARGEST_DENSE_METRIC, Start, Target

GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples spread evenly over [0, 1).
FIRST_STEPS = 8  # In a trajectory, before tuning.
# With up to this many inputs, the stiffest direction limits the step size, and not the error summed
# over all inputs. So the exact rotations of `Leapfrog` would gain nothing.
MOST_WITHOUT_ROTATION = 64
# Limits on `SingleSite.dragged`: the inputs without a gradient in a model, and a drag's steps.
MOST_DRAGGED, MOST_DRAG_STEPS = 4, 64
# In units of the metric. A Gaussian that is moved over one period keeps its energy.
DRAG_LENGTH = 7.5


class HamiltonianKernel(Kernel[HamiltonianState]):
    """A momentum draw, a trajectory and an accept step. A subclass supplies the `integrator`.

    Attributes:
        sites: The updates of the inputs that have no gradient, which the integrator must hold.
    """

    refinements: tuple[Refinement, ...] = ()
    sites: SingleSite | None = None

    def __init__(self, target: Target, trajectory: Trajectory) -> None:
        super().__init__(target)
        self.trajectory = trajectory

    def integrator(self, state: HamiltonianState) -> Integrator[Any]:
        """The integrator under the parameters of `state`."""
        raise NotImplementedError

    def state_at(self, point: Any, step_size: float, **parameters: Any) -> HamiltonianState:
        """An untuned state, with one `step_size` for all problems."""
        problems = len(self.target.indices)
        steps = self.trajectory.steps or FIRST_STEPS
        parameters |= {each.name: {} for each in self.refinements}
        return HamiltonianState(point, [step_size] * problems, [steps] * problems, parameters)

    def started(self, start: Start) -> HamiltonianState:
        state = self.init(start.position)
        tables: dict[str, NamedTables] = {
            each.name: each.started(self, state, start) for each in self.refinements
        }
        return state.with_parameters(**tables)

    def refinement(self, state: HamiltonianState) -> Refinement | None:
        """The refinement that is in use, if any."""
        return next((each for each in self.refinements if state.parameters[each.name]), None)

    def report(self, state: HamiltonianState) -> Report:
        if refinement := self.refinement(state):
            return refinement.report(state.parameters[refinement.name])
        return Report()

    def step_sizes(self, state: HamiltonianState) -> list[float]:
        """Each problem's largest step: the user's, or else the tuned one."""
        return [self.trajectory.step_size or each for each in state.step_sizes]

    def steps(self, state: HamiltonianState) -> list[int]:
        """The number of steps in each problem's next trajectory."""
        if self.trajectory.kind == "jittered":
            return [jittered(most, state.iteration) for most in state.steps]
        return state.steps

    def may_creep(self, recorder: Recorder | None) -> bool:
        """Whether a few chains may draw a far smaller step. Not in warm-up, which tunes steps."""
        return self.trajectory.kind == "jittered" and recorder is None

    def tuned_coordinates(self, point: Any) -> Tensor:
        """The first entries of the positions, by whose jumps the number of steps is tuned."""
        return point.position[:, : self.target.input_dim]

    def step(
        self, state: HamiltonianState, rng: torch.Generator, recorder: Recorder | None = None
    ) -> tuple[HamiltonianState, Info]:
        state, recorder = self.before_trajectory(state, rng, recorder)
        if refinement := self.refinement(state):
            return refinement.step(self, state, rng, recorder)
        return self.integrate(self.integrator(state), state, rng, recorder)

    def before_trajectory(
        self, state: HamiltonianState, rng: torch.Generator, recorder: Recorder | None
    ) -> tuple[HamiltonianState, Recorder | None]:
        """Update any `sites`. Also returns the recorder for a trajectory that holds them."""
        if self.sites is None:
            return state, recorder
        sizes = for_each_chain(self.step_sizes(state), state.point.energy)[:, None]
        point = self.sites.swept(self.integrator(state), state.point, sizes, rng)
        return state._replace(point=point), recorder and self.sites.recorder(recorder)

    def integrate(
        self,
        integrator: Integrator[Any],
        state: HamiltonianState,
        rng: torch.Generator,
        recorder: Recorder | None,
    ) -> tuple[HamiltonianState, Info]:
        """One transition from `state.point` by `integrator`."""
        sizes, steps = self.step_sizes(state), self.steps(state)
        if self.trajectory.kind == "nuts":
            most = self.trajectory.steps or MOST_STEPS
            point, info = no_u_turn(integrator, state.point, sizes, most, rng)
        else:
            observer = recorder(self.tuned_coordinates(state.point), steps) if recorder else None
            creeps = self.may_creep(recorder)
            point, info = transition(integrator, state.point, sizes, steps, rng, observer, creeps)
        return state._replace(point=point, iteration=state.iteration + 1), info

    def resampled(
        self, state: HamiltonianState, chosen: Tensor, running: Tensor
    ) -> HamiltonianState:
        point = self.integrator(state).point(state.point.position[chosen])
        steps = (self.trajectory.steps or FIRST_STEPS) * running
        return state._replace(point=point, steps=steps.tolist())

    def position(self, state: HamiltonianState) -> Tensor:
        return state.point.position

    def status(self, state: HamiltonianState) -> str:
        count = f"×{median(state.steps):.0f}" if self.trajectory.kind == "jittered" else ""
        return f", step={median(self.step_sizes(state)):.2g}{count}"


class EuclideanKernel(HamiltonianKernel):
    """HMC in the input space, with the `scale` of `Leapfrog`. `name` is as for `Target.jit`.

    Attributes:
        is_low_rank: Whether its parameters may also have the fields of a `LowRank`.
        rotates: Whether `Leapfrog` corrects its steps to be exact for a standard normal.
    """

    def __init__(self, target: Target, trajectory: Trajectory, name: str | None = None) -> None:
        super().__init__(target, trajectory)
        device, dtype = target.placement
        unit = torch.ones(len(target.indices), target.input_dim, device=device, dtype=dtype)
        self.is_low_rank = target.input_dim > LARGEST_DENSE_METRIC
        self.rotates = target.input_dim > MOST_WITHOUT_ROTATION
        self._moving = None
        if target.gradient_free is not None:
            self.sites = SingleSite(target, name)
            self._moving = self.sites.moving(target.input_dim)
        self._shared = shared = target.shared_gradient()
        if shared is None:
            name = target.qualified(name)
            self.leapfrog = Leapfrog.of(target.energy_given, target.data, unit, target.chunk, name)
        else:
            point = in_chunks(lambda x, rows: InputPoint(x, *shared.energy(x, *rows)), target.chunk)
            self.leapfrog = Leapfrog(point, target.data, unit)

    @property
    def is_unfused(self) -> bool:
        """Whether fusing is ruled out, so each of the model's operations is a call to torch."""
        fused = self._shared.likelihood if self._shared else self.leapfrog.fused_steps
        return self.target.placement.device.type != "cpu" or fused is None or fused.is_refused

    def integrator(self, state: HamiltonianState) -> Leapfrog:
        return self.under_metric(self.leapfrog, state)

    def before_trajectory(
        self, state: HamiltonianState, rng: torch.Generator, recorder: Recorder | None
    ) -> tuple[HamiltonianState, Recorder | None]:
        """Also drags a few sites now and then, for about as many gradients as trajectories take."""
        state, recorder = super().before_trajectory(state, rng, recorder)
        if self.sites is None or len(self.sites.held) > MOST_DRAGGED or self.refinement(state):
            return state, recorder
        sizes = self.step_sizes(state)
        steps = min(math.ceil(DRAG_LENGTH / min(sizes)), MOST_DRAG_STEPS)
        period = math.ceil(2 * steps / max(*state.steps, 1))
        if self.trajectory.kind == "fixed" or state.iteration % period < period - 1:
            return state, recorder
        size = for_each_chain(sizes, state.point.energy)[:, None]
        point = self.sites.dragged(self.integrator(state), state.point, size, steps, rng)
        return state._replace(point=point), recorder

    def under_metric(self, leapfrog: Leapfrog, state: HamiltonianState) -> Leapfrog:
        """`leapfrog`, with the metric of `state`."""
        metric, low_rank = metric_of(state.parameters), None
        if self.is_low_rank and "axes" in metric and metric["axes"].numel():
            low_rank = LowRank(metric["axes"], metric["stretches"])
        leapfrog = leapfrog._replace(rotates=self.rotates, moving=self._moving)
        return leapfrog._replace(scale=metric["scale"], low_rank=low_rank)

    def init(self, position: Tensor) -> HamiltonianState:
        return self.state_at(self.leapfrog.point(position), 0.1, scale=self.leapfrog.scale)

    def started(self, start: Start) -> HamiltonianState:
        state = super().started(start)
        state = state._replace(step_sizes=start.hints.get("step_sizes", state.step_sizes))
        return state.with_parameters(**metric_of(start.hints))


def jittered(steps: int, iteration: int) -> int:
    """A count from half of `steps` to all of them, evenly spread over the iterations.

    It is shared by the chains and does not depend on them, so they stay independent and in step.
    """
    return steps - int((iteration * GOLDEN % 1) * (steps // 2 + 1))
