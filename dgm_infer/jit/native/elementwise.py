"""Torch's elementwise operations and reductions, in terms of a program's primitives."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from dgm_infer.jit.native.program import TORCH_FUNCTIONS, Scalar

SHIFT = 8  # From here on, the series of the log gamma function is exact in float64.
BERNOULLI_NUMBERS = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def _maximum(a: Scalar, b: Scalar | None) -> Scalar:
    return a if b is None else _unless_nan(b, a.apply("lt", b).apply("where", b, a))


def _minimum(a: Scalar, b: Scalar | None) -> Scalar:
    return a if b is None else _unless_nan(b, b.apply("lt", a).apply("where", b, a))


def _unless_nan(a: Scalar, value: Scalar) -> Scalar:
    return a.apply("eq", a).apply("where", value, a)


def _nan_to_num(
    a: Scalar, nan: Any = None, posinf: Any = None, neginf: Any = None, *, largest: float
) -> Scalar:
    if all(getattr(each, "value", None) == 0 for each in (nan, posinf, neginf)):
        return a.apply("finite")  # The common case: every gradient ends with this.
    for infinity, given in ((math.inf, posinf), (-math.inf, neginf)):
        value = math.copysign(largest, infinity) if given is None else given
        a = a.apply("eq", infinity).apply("where", value, a)
    return a.apply("eq", a).apply("where", a, 0.0 if nan is None else nan)


def _sign(a: Scalar) -> Scalar:
    return (-a).apply("lt", 0.0) - a.apply("lt", 0.0)


def _silu_slope(a: Scalar) -> Scalar:
    gate = a.apply("sigmoid")
    return gate + a * gate * (1 - gate)


def _erfcx(a: Scalar) -> Scalar:
    """`exp(a²) erfc(a)`. Before float32 would overflow, the asymptotic series takes over."""
    ratio = -0.5 / (a * a)
    series = a.program.scalar(1.0)
    for odd in range(27, 0, -2):
        series = 1 + odd * ratio * series
    near = (a * a).apply("exp") * a.apply("erfc")
    return a.apply("lt", 8.0).apply("where", near, series / (a * math.sqrt(math.pi)))


def _shifted(a: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """`a` or if it is negative `1 - a`; whether that is under `SHIFT`; and it past `SHIFT`."""
    x = a.apply("lt", 0.0).apply("where", 1 - a, a)
    is_small = x.apply("lt", SHIFT)
    return x, is_small, is_small.apply("where", x + SHIFT, x)


def _polynomial(x: Scalar, coefficients: list[float]) -> Scalar:
    return reduce(lambda total, c: total * x + c, coefficients[::-1], x.program.scalar(0.0))


def _lgamma(a: Scalar) -> Scalar:
    """By Stirling's series, with the recurrence and the reflection formula."""
    x, is_small, y = _shifted(a)
    terms = [each / (2 * k * (2 * k - 1)) for k, each in enumerate(BERNOULLI_NUMBERS, 1)]
    inverse, log = 1 / y, y.apply("log")
    value = y * (log - 1) - log / 2 + inverse * _polynomial(inverse * inverse, terms)
    rising = is_small.apply("where", reduce(Scalar.__mul__, (x + k for k in range(SHIFT))), 1.0)
    value = value + math.log(2 * math.pi) / 2 - rising.apply("log")
    sine = (math.pi * (a - a.apply("floor"))).apply("sin")
    value = a.apply("lt", 0.0).apply("where", (math.pi / sine).apply("log") - value, value)
    return x.apply("eq", math.inf).apply("where", math.inf, value)


def _digamma(a: Scalar) -> Scalar:
    x, is_small, y = _shifted(a)
    terms = [each / (2 * k) for k, each in enumerate(BERNOULLI_NUMBERS, 1)]
    square = 1 / (y * y)
    value = y.apply("log") - 0.5 / y - square * _polynomial(square, terms)
    value = value - is_small.apply("where", sum((1 / (x + k) for k in range(1, SHIFT)), 1 / x), 0.0)
    part = a - a.apply("floor")
    reflected = part.apply("eq", 0.0).apply(
        "where", math.nan, math.pi / (math.pi * part).apply("tan")
    )
    return a.apply("lt", 0.0).apply("where", value - reflected, value)


def _variance(values: list[Scalar], correction: float = 1.0) -> Scalar:
    mean = sum(values[1:], values[0]) / len(values)
    first, *rest = ((each - mean) * (each - mean) for each in values)
    return sum(rest, first) / (len(values) - correction)


def _primitive(name: str) -> Callable[..., Scalar]:
    return lambda a, *others: a.apply(name, *others)


# The commonest are here though torch could decompose them, which first takes a second of imports.
ELEMENTWISE: dict[str, Callable[..., Scalar]] = {
    **{name: _primitive(name) for name in (*TORCH_FUNCTIONS, "lt", "le", "eq", "where")},
    **dict.fromkeys(("mul", "logical_and", "bitwise_and"), _primitive("mul")),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: a.apply("where", 1.0, b)),
    **dict.fromkeys(("maximum", "clamp_min"), _maximum),
    **dict.fromkeys(("minimum", "clamp_max"), _minimum),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda a: a.apply("eq", 0.0)),
    **dict.fromkeys(("sign", "sgn"), _sign),
    "add": lambda a, b, alpha=1.0: a + alpha * b,
    "sub": lambda a, b, alpha=1.0: a - alpha * b,
    "rsub": lambda a, b, alpha=1.0: b - alpha * a,
    "div": lambda a, b: a / b,
    "neg": lambda a: -a,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.apply("sqrt"),
    "abs": lambda a: a * _sign(a),
    "relu": lambda a: a.apply("lt", 0.0).apply("where", 0.0, a),
    "clamp": lambda a, min=None, max=None: _minimum(_maximum(a, min), max),
    "erfcx": _erfcx,
    "lgamma": _lgamma,
    "digamma": _digamma,
    "remainder": lambda a, b: a - b * (a / b).apply("floor"),
    "silu": lambda a: a * a.apply("sigmoid"),
    "silu_backward": lambda gradient, a: gradient * _silu_slope(a),
    "sigmoid_backward": lambda gradient, gate: gradient * (gate * (1 - gate)),
    "log_sigmoid_backward": lambda gradient, a, _: gradient * (-a).apply("sigmoid"),
    "tanh_backward": lambda gradient, y: gradient * (1 - y * y),
    "threshold_backward": lambda gradient, a, b: a.apply("le", b).apply("where", 0.0, gradient),
    "nan_to_num": _nan_to_num,
    "addcmul": lambda a, b, c, value=1.0: a + value * b * c,
    "gt": lambda a, b: b.apply("lt", a),
    "ge": lambda a, b: b.apply("le", a),
    "ne": lambda a, b: 1 - a.apply("eq", b),
    "masked_fill": lambda a, mask, value: mask.apply("where", value, a),
    "copy": lambda a, b, blocking=None: b,
}
# By full name. Torch's other reductions decompose to these.
REDUCTIONS: dict[str, Callable[..., Any]] = {
    "prims.amax.default": partial(reduce, _maximum),
    "prims.amin.default": partial(reduce, _minimum),
    "prims.prod.default": math.prod,
    "prims.var.default": _variance,
    "aten.any.dim": lambda row, keepdim=False: 1 - math.prod(a.apply("eq", 0.0) for a in row),
    "aten.all.dim": lambda row, keepdim=False: math.prod(1 - a.apply("eq", 0.0) for a in row),
}
