"""Keep an exception that one chain causes from stopping the others.

A point at which the model raises is treated as one at which it is NaN: it has zero density.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from dgm_infer.errors import ModelError, first_line
from dgm_infer.jit.state import current_jit_state
from dgm_infer.jit.trace import is_watched
from dgm_infer.jit.trees import tree_map

Output = TypeVar("Output")
FATAL_ERRORS = (ModelError, MemoryError, torch.OutOfMemoryError, Warning)
# A chain that is further out than this has diverged, and a model may well refuse it.
PLAUSIBLE = 6.0


class Isolation(Generic[Output]):
    """Finds the rows of a batch on which `function` raises, by bisection, and gives NaN for them.

    Args:
        function: From tensors `(chain, ...)` to floating-point tensors `(chain, ...)`.
        examples: One row `(1, ...)` of each argument, on which `function` is known to work.
        plausible: An exception is reported only if the first argument is within this of zero.

    Attributes:
        raised: What `function` first raised at a plausible point, if anything.
    """

    def __init__(
        self, function: Callable[..., Output], *examples: Tensor, plausible: float = PLAUSIBLE
    ) -> None:
        self._function, self._examples, self._plausible = function, examples, plausible
        self.raised: str | None = None

    def __call__(self, *arguments: Tensor) -> Output:
        try:
            return self._function(*arguments)
        except Exception as error:
            return self.recover(error, *arguments)

    def recover(self, error: Exception, *arguments: Tensor) -> Output:
        """The output for a batch that raised `error`. Raises it again if no one row caused it."""
        if isinstance(error, FATAL_ERRORS) or is_watched() or not current_jit_state().isolates:
            raise error
        # The examples take on the arguments' autograd state, in case that is what was refused.
        never = torch.zeros((), dtype=torch.bool, device=arguments[0].device)
        pairs = zip(arguments, self._examples, strict=True)
        try:
            working = self._on_rows([x[:1].where(never, example) for x, example in pairs])
        except Exception:
            raise error from None
        nan_row = tree_map(lambda value: value * torch.nan, working)
        is_finite = arguments[0][..., None].isfinite().flatten(1).all(1)
        finite, others = is_finite.nonzero()[:, 0], (~is_finite).nonzero()[:, 0]
        parts = self._bisected([x[finite] for x in arguments], nan_row) + [nan_row] * len(others)
        order = torch.cat([finite, others]).argsort()
        return tree_map(lambda *values: torch.cat(values)[order], *parts)

    def _bisected(self, arguments: list[Tensor], nan_row: Any) -> list[Any]:
        if not (count := len(arguments[0])):
            return []
        try:
            return [self._on_rows(arguments)]
        except FATAL_ERRORS:
            raise
        except Exception as error:
            if count == 1:
                if self.raised is None and (arguments[0].abs() < self._plausible).all():
                    self.raised = f"{type(error).__name__}: {first_line(error)}"
                return [nan_row]
        halves = slice(count // 2), slice(count // 2, None)
        return [part for k in halves for part in self._bisected([x[k] for x in arguments], nan_row)]

    def _on_rows(self, arguments: list[Tensor]) -> Any:
        if len(arguments[0]) > 1:
            return self._function(*arguments)
        # A model that squeezes its output cannot take a batch of one.
        doubled = self._function(*(torch.cat([x, x]) for x in arguments))
        return tree_map(lambda value: value[:1], doubled)


def working_row(inputs: Tensor, outputs: Tensor) -> Tensor:
    """The first row of `inputs` whose `outputs` are not NaN, or else the first, as `(1, ...)`."""
    return inputs[outputs[..., None].isnan().flatten(1).any(1).to(torch.int8).argmin()][None]


def exception_warnings(*raised: str | None) -> list[str]:
    """The warning for exceptions that a model raised at likely points, if there were any."""
    return [
        f"The model raised at some points ({each}). They were given zero density, which cuts them "
        "out of the posterior. If that is unintended, fix the model, narrow the prior, or "
        "try `dtype=torch.float64`."
        for each in raised
        if each
    ]
