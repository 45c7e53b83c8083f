"""What an SDE and an ODE share: parameters, a first state, and a grid of times."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError, whole_number
from dgm_infer.generators.base import Generator, Variables, with_leading_axes
from dgm_infer.generators.priors import Prior, Priors
from dgm_infer.sde.checks import sizes_of
from dgm_infer.sde.equation import Equation
from dgm_infer.sde.paths import Paths

MOST_STEPS = 10**7  # In a whole path.


class DifferentialEquation(Generator):
    """The arguments are those of `SDE`, with `dynamics` as for `Equation`."""

    def __init__(
        self,
        dynamics: dict[str, Callable[..., Tensor]],
        params: Mapping[str, Prior],
        initial: Any,
        times: Any,
        t0: float,
        substeps: int,
        observe: Callable[..., Any] | None,
        scheme: str,
    ) -> None:
        if not isinstance(params, Mapping) or any(name in ("x", "path") for name in params):
            raise ModelError(
                "`params` must map names other than 'x' and 'path' to shapes or distributions, "
                'as in {"rate": LogNormal(0.0, 1.0)}. It may be empty.'
            )
        edges = _read_times(t0, times)
        substeps = whole_number("substeps", substeps, 1)
        if (steps := (len(edges) - 1) * substeps) > MOST_STEPS:
            raise ModelError(
                f"The path has {steps:,} steps, past the limit of {MOST_STEPS:,}. Use fewer "
                "`substeps` or `times`."
            )
        equation = Equation(dynamics, observe, Priors("params", params), initial, scheme)
        sizes = sizes_of(equation)
        if not (input_dim := equation.priors.size + sizes.initial + steps * sizes.shocks):
            raise ModelError(
                "Nothing in the equation is unknown. Give a prior in `params`, or a distribution "
                "as `initial`."
            )
        super().__init__(input_dim)
        self._paths = Paths(equation, sizes, edges, substeps)

    @property
    def path_times(self) -> Tensor:
        """The time of each state of `path`, from `t0`, on the CPU."""
        edges, substeps = self._paths.edges, self._paths.substeps
        places = np.arange((len(edges) - 1) * substeps + 1) / substeps
        return torch.from_numpy(np.interp(places, np.arange(len(edges)), edges))

    def forward(self, inputs: Tensor) -> Variables:
        return with_leading_axes(self._paths(inputs.reshape(-1, self.input_dim)), inputs)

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
        if not self._has_own_forward:
            return None
        return self.path_times, torch.from_numpy(self._paths.edges[1:])

    @property
    def _has_own_forward(self) -> bool:
        """False for a user's subclass whose variables may be others."""
        return type(self).forward is DifferentialEquation.forward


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
