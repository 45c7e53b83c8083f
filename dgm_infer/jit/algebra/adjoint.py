"""Reverse-mode derivatives of a program on single numbers, as more steps of that program."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from dgm_infer.jit.native.program import Program, Scalar, needed_for

ERF_SLOPE = 2 / math.sqrt(math.pi)
# From an operation's result `y` and its arguments: the partial derivative in each argument.
# Comparisons and `floor` have none.
PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "sub": lambda y, a, b: (1.0, -1.0),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1 / b, -y / b),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (a + 1),),
    "sqrt": lambda y, a: (0.5 / y,),
    "sin": lambda y, a: (a.apply("cos"),),
    "cos": lambda y, a: (-a.apply("sin"),),
    "tan": lambda y, a: (1 + y * y,),
    "atan": lambda y, a: (1 / (1 + a * a),),
    "sinh": lambda y, a: (a.apply("cosh"),),
    "cosh": lambda y, a: (a.apply("sinh"),),
    "tanh": lambda y, a: (1 - y * y,),
    "asinh": lambda y, a: (1 / y.apply("cosh"),),
    "erf": lambda y, a: (ERF_SLOPE * (-a * a).apply("exp"),),
    "erfc": lambda y, a: (-ERF_SLOPE * (-a * a).apply("exp"),),
    "sigmoid": lambda y, a: (y * (1 - y),),
    "pow": lambda y, a, b: (b * a.apply("pow", b - 1), (y * a.apply("log")).apply("finite")),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "finite": lambda y, a: (a.apply("eq", y),),
    "where": lambda y, test, a, b: (0.0, 1 - test.apply("eq", 0.0), test.apply("eq", 0.0)),
}


def total(program: Program, terms: Sequence[Scalar]) -> Scalar:
    """The sum of `terms`, in pairs, so that few of its steps wait for one another."""
    terms = list(terms) or [program.scalar(0.0)]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [a + b for a, b in pairs] + terms[len(terms) // 2 * 2 :]
    return terms[0]


def pulled_back(
    cotangents: Iterable[tuple[Scalar, Scalar]], inputs: Sequence[Scalar]
) -> list[Scalar]:
    """The gradient in `inputs` of `Σ cotangent × output`, for pairs `(output, cotangent)`."""
    terms = defaultdict[Scalar, list[Scalar]](list)
    for output, cotangent in cotangents:
        terms[output].append(cotangent)
    steps, varying = needed_for(terms), set(inputs)
    for step in steps:
        if step.operation in PARTIALS and not varying.isdisjoint(step.arguments):
            varying.add(step)
    # The NaN of an unused branch must not reach the gradient.
    has_branches = any(step.operation == "where" for step in varying)
    for step in reversed(steps):
        if step not in varying or not step.arguments or not terms[step]:
            continue
        cotangent = total(step.program, terms.pop(step))
        partials = PARTIALS[step.operation](step, *step.arguments)
        for argument, partial in zip(step.arguments, partials, strict=True):
            if argument in varying:
                term = cotangent * partial
                terms[argument].append(term.apply("finite") if has_branches else term)
    return [total(each.program, terms[each]) for each in inputs]
