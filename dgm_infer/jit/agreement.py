"""Whether a faster form of a function gives what the function gives, for every chain."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dgm_infer.jit.trees import tree_leaves

RECHECK_GROWTH = 8


def is_check_due(calls: int) -> bool:
    """Whether to compare with torch on this call: calls 1, 8, 64 and so on, as the chains move."""
    power = 1
    while power < calls:
        power *= RECHECK_GROWTH
    return power == calls


def compare(
    faster: Callable[..., object],
    function: Callable[..., object],
    arguments: Sequence[Tensor],
    *,
    is_first: bool,
    varied: int = 1,
    may_be_finite: bool = False,
) -> str | None:
    """How `faster` differs from `function` on `arguments`, or `None`. See `disagreement`.

    A first comparison also displaces the `varied` arguments, because a run may begin with every
    chain at zero, where a wrong sign or factor would not show.
    """

    def on(given: Sequence[Tensor]) -> str | None:
        found = faster(*given)
        return disagreement(found, function, given, varied=varied, may_be_finite=may_be_finite)

    if (fault := on(arguments)) or not is_first:
        return fault
    try:
        return on([*map(_displaced, arguments[:varied]), *arguments[varied:]])
    except Exception:  # The model may refuse points that no chain would reach.
        return None


def _displaced(values: Tensor) -> Tensor:
    if not values.is_floating_point():
        return values
    shifts = torch.arange(1, values.numel() + 1, device=values.device).view(values.shape)
    return values + shifts.to(values.dtype).sin() / 8 * values.where(values != 0, 1.0)


def disagreement(
    found: object,
    function: Callable[..., object],
    arguments: Sequence[Tensor],
    *,
    varied: int = 1,
    may_be_finite: bool = False,
) -> str | None:
    """How `found` differs from `function(*arguments)`, or `None` if they agree in every row.

    A row must agree to half its digits, plus as much as `function` changes when the arguments
    change in the second half of their digits. That allows for cancellation, for a kink and for a
    chaotic chain, all of which magnify rounding. Rows near overflow are not compared.

    Args:
        varied: How many of the first arguments to change in that way.
        may_be_finite: Whether `found` may be finite where `function` is not.
    """
    actual, expected = tree_leaves(found), tree_leaves(function(*arguments))
    if [x.shape for x in actual] != [x.shape for x in expected]:
        return "it gave other shapes than torch"
    if not (wrong := _wrong_rows(actual, expected, [], may_be_finite)).any():
        return None
    # Otherwise a function that changes from call to call would pass for a sensitive one.
    if _wrong_rows(tree_leaves(function(*arguments)), expected, [], False).any():
        return "torch itself gave other values for the same inputs"
    nearby = []
    for sign in (1, -1):
        for alternating in (False, True):
            nudged = [_nudged(x, sign, alternating) for x in arguments[:varied]]
            nearby.append(tree_leaves(function(*nudged, *arguments[varied:])))
    wrong = _wrong_rows(actual, expected, nearby, may_be_finite)
    for values in (*arguments[:varied], *actual, *expected):
        if values.shape[:1] == wrong.shape and values.is_floating_point():
            wrong = wrong & ~_is_near_overflow(values)
    if not (count := int(wrong.sum())):
        return None
    return f"it disagreed with torch in {count} of {len(wrong)} rows"


def _nudged(values: Tensor, sign: int, alternating: bool) -> Tensor:
    if not values.is_floating_point():
        return values
    places = torch.arange(values.shape[1:].numel(), device=values.device).view(values.shape[1:])
    direction = 1 - 2 * (places % 2) if alternating else torch.ones_like(places)
    return values + (sign * _root_epsilon(values)) * direction * values


def _wrong_rows(
    actual: list[Tensor], expected: list[Tensor], nearby: list[list[Tensor]], may_be_finite: bool
) -> Tensor:
    """One flag for each row, or a single flag if the outputs do not share their first axis."""
    flags = [
        _wrong_in_output(found, wanted, others, may_be_finite)
        for found, wanted, *others in zip(actual, expected, *nearby, strict=True)
    ]
    if len({len(each) for each in flags}) != 1:
        return torch.tensor([any(bool(each.any()) for each in flags)], device="cpu")
    return torch.stack(flags).any(0)


def _wrong_in_output(
    found: Tensor, expected: Tensor, nearby: list[Tensor], may_be_finite: bool
) -> Tensor:
    found, expected, *nearby = (_as_rows(each) for each in (found, expected, *nearby))
    if not expected.is_floating_point() or not expected.shape[1]:
        return torch.stack([(found != each).any(1) for each in (expected, *nearby)]).all(0)

    def size(values: Tensor) -> Tensor:
        return values.nan_to_num(0.0, 0.0, 0.0).abs().amax(1)

    allowed = _root_epsilon(expected) * size(expected) + torch.finfo(expected.dtype).tiny ** 0.5
    is_finite = expected.isfinite().all(1)
    is_on_edge = torch.zeros_like(is_finite)
    for other in nearby:
        allowed = allowed + size(other - expected)
        is_on_edge = is_on_edge | (other.isfinite().all(1) != is_finite)
    # A sampler rejects NaN and infinity alike, so it only matters whether a row has either.
    other_kind = found.isfinite().all(1) != is_finite
    if may_be_finite:
        other_kind = other_kind & is_finite
    return (other_kind | (is_finite & (size(found - expected) > allowed))) & ~is_on_edge


def _as_rows(values: Tensor) -> Tensor:
    values = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    return torch.atleast_1d(values)[..., None].flatten(1)


def _is_near_overflow(values: Tensor) -> Tensor:
    """Whether a row has a finite entry so large that the order of a product could matter."""
    sizes = _as_rows(values).nan_to_num(0.0, 0.0, 0.0).abs()
    return (sizes > torch.finfo(values.dtype).max ** 0.25).any(1)


def _root_epsilon(values: Tensor) -> float:
    return torch.finfo(values.dtype).eps ** 0.5
