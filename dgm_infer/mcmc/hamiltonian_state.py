"""The trajectory settings and the state that all Hamiltonian kernels share."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from dgm_infer.mcmc.leapfrog import LowRank
from dgm_infer.mcmc.transition import Observer

# Called as each warm-up trajectory begins, with the positions and each problem's number of steps.
# It returns the observer of that trajectory.
Recorder = Callable[[Tensor, list[int]], Observer]


class Trajectory(NamedTuple):
    """How far to integrate. `None` leaves a value to the state, where it is tuned.

    Attributes:
        kind: `"fixed"`, for `steps` steps; `"jittered"`, for half to all of them; or `"nuts"`.
    """

    kind: str = "jittered"
    step_size: float | None = None
    steps: int | None = None

    @property
    def is_tuned_locally(self) -> bool:
        """Whether a chain's step may depend on its place: not under NUTS, or if the user set it."""
        return self.kind != "nuts" and self.step_size is None


class HamiltonianState(NamedTuple):
    """The chains' `point`, as their integrator gives it, and each problem's tuned parameters.

    Attributes:
        parameters: The integrator's parameters, such as the `scale` of a metric.
        iteration: Counts from the last change of tuning, to jitter the number of steps.
    """

    point: Any
    step_sizes: list[float]
    steps: list[int]
    parameters: dict[str, Any]
    iteration: int = 0

    def with_parameters(self, **changes: Any) -> "HamiltonianState":
        return self._replace(parameters=self.parameters | changes)


def metric_of(parameters: Mapping[str, Any]) -> dict[str, Tensor]:
    """Those of a state's `parameters` that make up its metric."""
    return {name: parameters[name] for name in ("scale", *LowRank._fields) if name in parameters}
