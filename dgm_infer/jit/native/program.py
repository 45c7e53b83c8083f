"""Straight-line programs on single numbers, free of repeats and of zeros and ones."""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

MOST_ATTEMPTS = 400_000  # Operations before simplifying, past which tensors are the better form.
CONSTANT, INPUT = "constant", "input"
# Operations on whole vectors: a product with a constant matrix, and the two that take indices.
# An entry is one number of their result.
PRODUCT, GATHER, SCATTER, ENTRY = "product", "gather", "scatter_add", "entry"


class Unsupported(Exception):
    """A function has no compiled form here. The message is the reason, as a clause."""


TORCH_FUNCTIONS = (
    "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh",
    "asinh", "erf", "erfc", "floor", "sigmoid", "pow", "atan2",
)  # fmt: skip
# primitives.h has the same operations in C. Truth values are the numbers 0 and 1.
PRIMITIVES: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in (*TORCH_FUNCTIONS, "add", "sub", "mul", "div")},
    "lt": lambda a, b: (a < b).to(a.dtype),
    "le": lambda a, b: (a <= b).to(a.dtype),
    "eq": lambda a, b: (a == b).to(a.dtype),
    "finite": lambda a: a.nan_to_num(0.0, 0.0, 0.0),
    "where": lambda a, b, c: torch.where(a != 0, b, c),
}


class Scalar:
    """One number of a program: a constant, an input, or a primitive of earlier ones."""

    __slots__ = ("arguments", "index", "operation", "program", "value")

    def __init__(
        self, program: "Program", operation: str, arguments: Sequence["Scalar"], value: float | None
    ) -> None:
        self.program, self.operation, self.arguments = program, operation, arguments
        self.index, self.value = len(program.known), value

    def apply(self, operation: str, *others: "Scalar | float") -> "Scalar":
        return self.program.apply(operation, self, *others)

    def __add__(self, other: "Scalar | float") -> "Scalar":
        return self.program.apply("add", self, other)

    def __sub__(self, other: "Scalar | float") -> "Scalar":
        return self.program.apply("sub", self, other)

    def __rsub__(self, other: float) -> "Scalar":
        return self.program.apply("sub", other, self)

    def __mul__(self, other: "Scalar | float") -> "Scalar":
        return self.program.apply("mul", self, other)

    def __truediv__(self, other: "Scalar | float") -> "Scalar":
        return self.program.apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Scalar":
        return self.program.apply("div", other, self)

    def __neg__(self) -> "Scalar":
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__


class Program:
    """Makes scalars, and hands back the earlier one when asked for the same again.

    Args:
        fused: The dtype of a fused step, if it is for one. That must be NaN wherever torch is, so
            it keeps factors of zero; and must break a count's ties alike, so it keeps divisions.
            It also keeps some operations on vectors whole.

    Attributes:
        entries: Those of each whole operation.
        matrices: That of each product.
    """

    def __init__(self, fused: torch.dtype | None = None) -> None:
        self.fused, self.known = fused, dict[object, Scalar]()
        self.entries, self.matrices = dict[Scalar, list[Scalar]](), dict[Scalar, Tensor]()
        self._attempts = 0

    def input(self) -> Scalar:
        return self._make(object(), INPUT, (), None)

    def scalar(self, value: Scalar | float) -> Scalar:
        if isinstance(value, Scalar):
            return value
        return self._make((value + 0.0).hex(), CONSTANT, (), value + 0.0)

    def apply(self, operation: str, *given: Scalar | float) -> Scalar:
        self._attempts += 1
        if self._attempts > MOST_ATTEMPTS:
            raise Unsupported(f"it takes over {MOST_ATTEMPTS:,} operations on single numbers")
        arguments = [self.scalar(each) for each in given]
        if operation in ("add", "mul"):
            arguments.sort(key=lambda each: (each.value is None, each.index))
        if (simpler := self._simplified(operation, *arguments)) is not None:
            return self.scalar(simpler)
        return self._make((operation, *arguments), operation, arguments, None)

    def whole(
        self, operation: str, vector: Sequence[Scalar], width: int, matrix: Tensor | None = None
    ) -> list[Scalar]:
        """The `width` entries of its result. Any indices follow the values in `vector`."""
        whole = self._make(object(), operation, vector, None)
        self.entries[whole] = [self._make(object(), ENTRY, (whole,), None) for _ in range(width)]
        if matrix is not None:
            self.matrices[whole] = matrix.detach()
        return self.entries[whole]

    def _simplified(self, operation: str, *arguments: Scalar) -> Scalar | float | None:
        first, last = arguments[0], arguments[-1]
        match operation, first.value, last.value:
            case "where", test, _ if test is not None or arguments[1] is last:
                return arguments[1] if test else last
            case "eq", float(a), float(b):
                return float(a == b)
            case "add", float(a), float(b):
                return a + b
            case "mul", float(a), float(b):
                return a * b
            case "mul" | "div", 0, _ if not self.fused:
                return 0.0
            case ("add", 0, _) | ("mul", 1, _):
                return last
            case "sub", _, float(b):
                return first + -b
            case "div", _, float(b) if b and (not self.fused or math.frexp(b)[0] == 0.5):
                return first * (1 / b)
            case "pow", _, float(b) if abs(b) <= 8 and 2 * b == round(2 * b):
                root = first.apply("sqrt") if b % 1 else self.scalar(1.0)
                power = math.prod([first] * int(abs(b)), start=root)
                return power if b >= 0 else 1 / power
        return None

    def _make(
        self, key: object, operation: str, arguments: Sequence[Scalar], value: float | None
    ) -> Scalar:
        if key not in self.known:
            self.known[key] = Scalar(self, operation, arguments, value)
        return self.known[key]


def needed_for(outputs: Iterable[Scalar]) -> list[Scalar]:
    """`outputs` and all that they depend on, in an order in which they can be computed."""
    found, waiting = set[Scalar](), list(outputs)
    while waiting:
        if (scalar := waiting.pop()) not in found:
            found.add(scalar)
            waiting.extend(scalar.arguments)
    return sorted(found, key=lambda scalar: scalar.index)
