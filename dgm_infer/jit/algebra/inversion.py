"""Solve a program on single numbers for some of its inputs, given its outputs.

The outputs are taken in order of how many of the unknowns reach them. Each is traced back through
operations that can be undone to an unknown that no earlier output needed. A few outputs that are
affine in as many unknowns are solved together. So a solution is the only one, by construction.
Later steps read the data in place of what was computed, so rounding is never magnified.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from operator import or_
from typing import NamedTuple

from dgm_infer.jit.algebra.adjoint import PARTIALS, total
from dgm_infer.jit.native.instructions import DISCONTINUOUS
from dgm_infer.jit.native.program import INPUT, Scalar, Unsupported, needed_for

MOST_TOGETHER = 16  # Outputs in one linear system.
# Each gives NaN for a value that the function cannot take.
INVERSES: dict[str, Callable[[Scalar], Scalar]] = {
    "exp": lambda y: y.apply("log"),
    "expm1": lambda y: y.apply("log1p"),
    "log": lambda y: y.apply("exp"),
    "log1p": lambda y: y.apply("expm1"),
    "sqrt": lambda y: y.apply("lt", 0.0).apply("where", math.nan, y * y),
    "sinh": lambda y: y.apply("asinh"),
    "asinh": lambda y: y.apply("sinh"),
    "tanh": lambda y: (y.apply("log1p") - (-y).apply("log1p")) / 2,
    "sigmoid": lambda y: y.apply("log") - (-y).apply("log1p"),
}
Equation = tuple[Scalar, Scalar]  # A step of the program, and the value that it must have.
Affine = dict[Scalar | None, Scalar]  # The coefficient of each term; `None` has the constant's.


class Inverse(NamedTuple):
    """Steps that depend on the data and on the inputs that were not solved for.

    Attributes:
        solved: The value of each input that was solved for, in order of solving.
        log_det: The logarithm of the Jacobian's determinant, of the outputs in those inputs.
        given: Any step of the program, at the solution.
    """

    solved: dict[Scalar, Scalar]
    log_det: Scalar
    given: Callable[[Scalar], Scalar]


def invert(
    equations: Sequence[Equation], unknowns: Sequence[Scalar], spare: Sequence[Scalar]
) -> Inverse:
    """Solve for one input for each of `equations`, or raise `Unsupported`.

    Where several `unknowns` could serve, the last one does. An output that none of them reaches
    takes the last of the `spare` inputs that does.
    """
    steps = needed_for(output for output, _ in equations)
    masks = _masks(steps, unknowns)
    if unreached := [output for output, _ in equations if not masks[output]]:
        reaching, taken = _masks(steps, spare), 0
        for output in unreached:
            taken |= _last_bits(reaching[output] & ~taken, 1)
        unknowns = [*(x for k, x in enumerate(spare) if taken >> k & 1), *unknowns]
        masks = _masks(steps, unknowns)
    solver = _Solver(masks)
    waiting = sorted(equations, key=lambda pair: masks[pair[0]].bit_count())[::-1]
    settled = 0
    while waiting:
        upcoming = [masks[output] & ~settled for output, _ in waiting[: -MOST_TOGETHER - 1 : -1]]
        size, new = _next_group(upcoming)
        group = [waiting.pop() for _ in range(size)]
        settled |= new
        solver.unsolved = _last_bits(new, len(group))
        earlier = len(solver.logs)
        solver.solve(group)
        if new != solver.unsolved and _may_switch(solver.logs[earlier:]):
            raise Unsupported("which noise an observed value has may depend on a branch")
    return Inverse(solver.solved, total(steps[0].program, solver.logs), solver.given)


def _may_switch(steps: list[Scalar]) -> bool:
    """Whether any of `steps` depends on a comparison, and so may be zero over a whole region."""
    return any(each.operation in DISCONTINUOUS for each in needed_for(steps))


def _masks(steps: list[Scalar], inputs: Sequence[Scalar]) -> dict[Scalar, int]:
    """For each of `steps`, a bit for each of the `inputs` on which it depends."""
    masks = {each: 1 << k for k, each in enumerate(inputs)}
    for step in steps:
        if step not in masks:
            masks[step] = reduce(or_, map(masks.__getitem__, step.arguments), 0)
    return masks


def _next_group(masks: list[int]) -> tuple[int, int]:
    """How many outputs with these `masks` to solve together, and the unknowns that they bring.

    They are the fewest that have no unknown to spare, or else those that share the first one's.
    """
    unions = list(accumulate(masks, or_))
    for size, union in enumerate(unions, 1):
        if union.bit_count() <= size:
            return size, union
    return unions.count(unions[0]), unions[0]


def _last_bits(mask: int, count: int) -> int:
    if mask.bit_count() < count:
        raise Unsupported("some observed values have no noise of their own")
    kept = 0
    for _ in range(count):
        kept |= 1 << (mask & ~kept).bit_length() - 1
    return kept


class _Solver:
    """Solves one group of equations at a time, for the inputs in the mask `unsolved`."""

    def __init__(self, masks: dict[Scalar, int]) -> None:
        self.unsolved = 0
        self.solved: dict[Scalar, Scalar] = {}
        self.logs: list[Scalar] = []
        self._masks = masks
        self._values: dict[Scalar, Scalar] = {}

    def given(self, step: Scalar) -> Scalar:
        """The value of a `step` that depends on no unsolved input."""
        values, stack = self._values, [step]
        while stack:
            if (top := stack.pop()) in values:
                continue
            if not top.arguments or self._masks.get(top) == 0:
                values[top] = top
            elif missing := [each for each in top.arguments if each not in values]:
                stack += [top, *missing]
            else:
                values[top] = top.program.apply(top.operation, *map(values.get, top.arguments))  # type: ignore[arg-type]
        return values[step]

    def solve(self, equations: list[Equation]) -> None:
        undone = dict(self._undone(*each) for each in equations)
        if len(undone) == len(equations) and all(step.operation == INPUT for step in undone):
            self.solved |= undone
            return
        forms: dict[Scalar, Affine] = {}
        rows = [self._affine(step, forms) for step in undone]
        terms = list({term: None for row in rows for term in row if term is not None})
        if not len(terms) == len(undone) == len(equations) or set(terms) == set(undone):
            raise Unsupported("an observed value is no invertible function of its noise")
        zero = terms[0].program.scalar(0.0)
        system = [
            [*(row.get(term, zero) for term in terms), value - row.get(None, zero)]
            for row, value in zip(rows, undone.values(), strict=True)
        ]
        self.solve(list(zip(terms, self._linear_solution(system), strict=True)))

    def _is_open(self, step: Scalar) -> bool:
        return bool(self._masks[step] & self.unsolved)

    def _note_slope(self, slope: Scalar) -> None:
        if slope.value == 0:
            raise Unsupported("an observed value does not vary with its noise")
        if slope.value is None:
            self.logs.append((slope * slope).apply("log") / 2)
        else:
            self.logs.append(slope.program.scalar(math.log(abs(slope.value))))

    def _undone(self, step: Scalar, value: Scalar) -> Equation:
        """The equation that is left when every operation with one unsolved argument is undone."""
        if not self._is_open(step):
            raise Unsupported("some observed values have no noise of their own")
        while True:  # It ends, since each turn goes to an earlier step.
            self._values[step] = value
            sides = [self._is_open(each) for each in step.arguments]
            if step.operation in INVERSES:
                inner = INVERSES[step.operation](value)
                self._note_slope(PARTIALS[step.operation](value, inner)[0])
            elif step.operation in ("add", "sub", "mul", "div") and not all(sides):
                other = self.given(step.arguments[sides[0]])
                inner = self._operand(step.operation, value, other, is_first=sides[0])
            else:
                return step, value
            step, value = step.arguments[sides.index(True)], inner

    def _operand(self, operation: str, value: Scalar, other: Scalar, is_first: bool) -> Scalar:
        """The operand that gives `value` together with the `other`."""
        if operation == "add":
            return value - other
        if operation == "sub":
            return value + other if is_first else other - value
        if operation == "mul":
            self._note_slope(other)
            return value / other
        self._note_slope(1 / other if is_first else value * value / other)
        return value * other if is_first else other / value

    def _affine(self, step: Scalar, forms: dict[Scalar, Affine]) -> Affine:
        """`step` as a sum of terms: unsolved inputs, or steps that are not affine in them."""
        if not self._is_open(step):
            return {None: self.given(step)}
        if step in forms:
            return forms[step]
        operation, arguments = step.operation, step.arguments
        sides = [self._is_open(each) for each in arguments]
        zero = step.program.scalar(0.0)
        if operation in ("add", "sub") or (operation == "where" and not sides[0]):
            test = [self.given(each) for each in arguments[:-2]]
            a, b = (self._affine(each, forms) for each in arguments[-2:])
            apply = step.program.apply
            form = {k: apply(operation, *test, a.get(k, zero), b.get(k, zero)) for k in a | b}
        elif (operation == "mul" and not all(sides)) or (operation == "div" and not sides[1]):
            other = self.given(arguments[sides[0]])
            inner = self._affine(arguments[sides[1]], forms)
            form = {term: each.apply(operation, other) for term, each in inner.items()}
        else:
            form = {step: step.program.scalar(1.0)}
        forms[step] = form
        return form

    def _linear_solution(self, system: list[list[Scalar]]) -> list[Scalar]:
        """Solve the rows `[A, b]` by Givens rotations, which need no choice of pivots."""
        size = len(system)
        for k in range(size):
            system[k:] = sorted(system[k:], key=lambda row, k=k: row[k].value == 0)  # type: ignore[misc]
            for below in range(k + 1, size):
                top, other = system[k], system[below]
                if other[k].value != 0:
                    length = (top[k] * top[k] + other[k] * other[k]).apply("sqrt")
                    is_zero = length.apply("eq", 0.0)
                    cos = is_zero.apply("where", 1.0, top[k] / length)
                    sin = is_zero.apply("where", 0.0, other[k] / length)
                    system[k] = [cos * a + sin * b for a, b in zip(top, other, strict=True)]
                    system[below] = [cos * b - sin * a for a, b in zip(top, other, strict=True)]
            self._note_slope(system[k][k])
        solution: list[Scalar] = []
        for k, row in reversed(list(enumerate(system))):
            known = (a * x for a, x in zip(row[k + 1 : size], solution, strict=True))
            solution.insert(0, (row[size] - total(row[k].program, list(known))) / row[k])
        return solution
