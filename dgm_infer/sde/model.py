"""Stochastic differential equations that are observed at discrete times."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError, one_of, whole_number
from dgm_infer.generators.base import Generator, Variables, check_inputs
from dgm_infer.generators.priors import Prior, Priors
from dgm_infer.sde.checks import sizes_of
from dgm_infer.sde.equation import Equation
from dgm_infer.sde.paths import Paths
from dgm_infer.sde.schemes import SCHEMES
from dgm_infer.sde.target import sde_target

MOST_STEPS = 10**7  # In a whole path.


class SDE(Generator):
    """The Itô equation `dx = drift(x) dt + diffusion(x) dW`, in discrete steps.

    Its variables are each parameter; `path`, the state at `path_times`; and `x`, which is what
    `observe` gives at `times`. Its inputs are those of the parameters, of a random first state,
    and of each step, in that order.

    Args:
        drift: `drift(x, **params)` gives `(state,)` for one state.
        diffusion: `diffusion(x, **params)` gives `(state, noise)`.
        params: For each name, a shape (standard normal) or a continuous distribution.
        initial: The state at `t0`: a tensor, a distribution, or a function of the parameters
            that gives either.
        times: When it is observed, in increasing order and at any spacing. The first may be `t0`.
        substeps: Equal steps from each time to the next.
        observe: `observe(x, **params)`. By default, the whole state.
        scheme: `"euler"`; `"milstein"`, for commutative noise; or `"taylor1.5"`, for additive.

    >>> from torch.distributions import LogNormal
    >>> model = SDE(
    ...     lambda x, rate: -rate * x, lambda x, rate: torch.ones(1, 1),
    ...     params={"rate": LogNormal(0.0, 1.0)}, initial=[0.0], times=[1, 2, 4], substeps=5,
    ... )
    >>> {name: tuple(value.shape) for name, value in model.simulate(4, seed=0).items()}
    {'rate': (4,), 'path': (4, 16, 1), 'x': (4, 3, 1)}
    """

    def __init__(
        self,
        drift: Callable[..., Tensor],
        diffusion: Callable[..., Tensor],
        *,
        params: Mapping[str, Prior],
        initial: Any,
        times: Any,
        t0: float = 0.0,
        substeps: int = 1,
        observe: Callable[..., Tensor] | None = None,
        scheme: str = "euler",
    ) -> None:
        if not isinstance(params, Mapping) or any(name in ("x", "path") for name in params):
            raise ModelError(
                "`params` must map names other than 'x' and 'path' to shapes or distributions, "
                'as in {"rate": LogNormal(0.0, 1.0)}. It may be empty.'
            )
        one_of("scheme", scheme, tuple(SCHEMES))
        edges = _read_times(t0, times)
        substeps = whole_number("substeps", substeps, 1)
        if (steps := (len(edges) - 1) * substeps) > MOST_STEPS:
            raise ModelError(
                f"The path has {steps:,} steps, past the limit of {MOST_STEPS:,}. Use fewer "
                "`substeps` or `times`."
            )
        check_inputs("params", params)
        equation = Equation(drift, diffusion, observe, Priors("params", params), initial, scheme)
        sizes = sizes_of(equation)
        super().__init__(equation.priors.size + sizes.initial + steps * sizes.shocks)
        self._paths = Paths(equation, sizes, edges, substeps)

    @property
    def path_times(self) -> Tensor:
        """The time of each state of `path`, from `t0`, on the CPU."""
        edges, substeps = self._paths.edges, self._paths.substeps
        places = np.arange((len(edges) - 1) * substeps + 1) / substeps
        return torch.from_numpy(np.interp(places, np.arange(len(edges)), edges))

    def forward(self, inputs: Tensor) -> Variables:
        variables = self._paths(inputs.reshape(-1, self.input_dim))
        return {k: v.reshape(inputs.shape[:-1] + v.shape[1:]) for k, v in variables.items()}

    def _blocks(self) -> dict[str, range]:
        paths = self._paths
        own = {
            "initial": range(paths.equation.priors.size, paths.shared),
            "path": range(paths.shared, self.input_dim),
        }
        return {name: block for name, block in own.items() if block} | paths.equation.priors.blocks

    def _parameters_named(self) -> list[str]:
        return [name for name in self._blocks() if name != "path"] or ["path"]

    def _outputs_with(self, observed: str, names: list[str]) -> tuple[str, ...]:
        return "path", "x"

    def _times(self) -> tuple[Tensor, Tensor] | None:
        if type(self).forward is not SDE.forward:
            return None
        return self.path_times, torch.from_numpy(self._paths.edges[1:])

    def _target(self, problem: Any, options: Any) -> Any:
        return sde_target(problem, options) if type(self).forward is SDE.forward else None


def _read_times(t0: Any, times: Any) -> np.ndarray:
    """Check the user's `t0` and `times`, and join them in one array."""
    try:
        values, first = as_numbers("times", times).numpy(), as_numbers("t0", t0).item()
    except RuntimeError as error:
        raise ModelError(f"`t0` is {t0!r}. Pass one number.") from error
    if values.ndim != 1 or not len(values) or not np.isfinite([first, *values]).all():
        raise ModelError("`times` must list one or more finite numbers, and `t0` must be finite.")
    if len(wrong := np.flatnonzero(np.diff(values) <= 0)):
        k = int(wrong[0])
        raise ModelError(
            f"`times` is out of order: times[{k + 1}] = {values[k + 1]:g} is not after times[{k}] "
            f"= {values[k]:g}. Sort the times and the data with them, and merge repeats."
        )
    if abs(values[0] - first) <= 1e-7 * abs(first):  # Equal, but for float32.
        first = values[0]
    if values[0] < first:
        raise ModelError(
            f"`times` begins at {values[0]:g}, before `t0` = {first:g}. Pass an earlier `t0`."
        )
    return np.concatenate([[first], values])
