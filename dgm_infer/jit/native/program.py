"""Straight-line programs on single numbers, simplified as they are built."""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

MAX_OPERATIONS = 400_000  # Operations before simplifying, past which tensors are the better form.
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
        self.index = len(program.known)
        self.value = value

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
    """Builds scalars, folding constants and reusing the result of a repeated operation.

    Args:
        fused_dtype: The dtype, if the program is for a `Machine`. It then keeps products with zero,
            to be NaN wherever torch is, and divisions by constants, so that comparisons of counts
            tie as in torch. It also keeps some operations on vectors whole.

    Attributes:
        entries: For each operation on a whole vector, the scalars of its result.
        matrices: For each matrix product, its constant matrix.
    """

    def __init__(self, fused_dtype: torch.dtype | None = None) -> None:
        self.fused_dtype = fused_dtype
        self.known = dict[object, Scalar]()
        self.entries = dict[Scalar, list[Scalar]]()
        self.matrices = dict[Scalar, Tensor]()
        self._operations = 0

    def input(self) -> Scalar:
        return self._make(object(), INPUT, (), None)

    def scalar(self, value: Scalar | float) -> Scalar:
        if isinstance(value, Scalar):
            return value
        return self._make((value + 0.0).hex(), CONSTANT, (), value + 0.0)

    def apply(self, operation: str, *given: Scalar | float) -> Scalar:
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            raise Unsupported(f"it takes over {MAX_OPERATIONS:,} operations on single numbers")
        arguments = [self.scalar(each) for each in given]
        if operation in ("add", "mul"):
            arguments.sort(key=lambda each: (each.value is None, each.index))
        if (simpler := self._simplified(operation, *arguments)) is not None:
            return self.scalar(simpler)
        return self._make((operation, *arguments), operation, arguments, None)

    def on_vector(
        self, operation: str, vector: Sequence[Scalar], width: int, matrix: Tensor | None = None
    ) -> list[Scalar]:
        """The `width` entries of `operation(vector)`. Any indices follow the values in `vector`."""
        result = self._make(object(), operation, vector, None)
        self.entries[result] = [self._make(object(), ENTRY, (result,), None) for _ in range(width)]
        if matrix is not None:
            self.matrices[result] = matrix.detach()
        return self.entries[result]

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
            case "mul" | "div", 0, _ if not self.fused_dtype:
                return 0.0
            case ("add", 0, _) | ("mul", 1, _):
                return last
            case "sub", _, float(b):
                return first + -b
            case "div", _, float(b) if b and (not self.fused_dtype or math.frexp(b)[0] == 0.5):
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
    found = set[Scalar]()
    waiting = list(outputs)
    while waiting:
        if (scalar := waiting.pop()) not in found:
            found.add(scalar)
            waiting.extend(scalar.arguments)
    return sorted(found, key=lambda scalar: scalar.index)
