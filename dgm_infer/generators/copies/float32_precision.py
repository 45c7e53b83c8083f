"""Turn off TF32 and bfloat16 in float32 products, and afterwards restore torch's switches.

TF32 keeps ten bits of each number, too few for a projection to converge. Torch has old switches
for it and a newer tree of `fp32_precision` values, and raises where it reads two that disagree.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch

from dgm_infer.jit.torch_internals import reporting_no_cudnn_tf32

BACKENDS: Any = torch.backends
PARENTS = BACKENDS, BACKENDS.cudnn  # The second stands for all of CUDA.
CUDNN = BACKENDS.cudnn.conv, BACKENDS.cudnn.rnn
LEAVES = (
    *CUDNN,
    BACKENDS.cuda.matmul,
    BACKENDS.mkldnn.matmul,
    BACKENDS.mkldnn.conv,
    BACKENDS.mkldnn.rnn,
)


class Switches(NamedTuple):
    """Every switch as it was set, and not as it reads: `"none"` inherits the parent's value.

    Attributes:
        leaves: `None` for one of cuDNN's that was never set. It inherits too, or else is TF32. No
            assignment brings that state back, so such a leaf is only ever changed by its parent.
        old_matmul, old_cudnn: `get_float32_matmul_precision()` and `cudnn.allow_tf32`.
    """

    parents: list[str]
    leaves: list[str | None]
    old_matmul: str
    old_cudnn: bool


@contextmanager
def full_float32_precision() -> Iterator[None]:
    """While this lasts, products keep all of float32's bits, by the old switches and the new."""
    with warnings.catch_warnings(action="ignore"):  # Some releases deprecate the old ones.
        readings = [leaf.fp32_precision for leaf in CUDNN]
        before = _read_and_disturb()
        leaves = [each and "ieee" for each in before.leaves]
        has_unset = None in leaves
        _write(Switches(["ieee", "ieee"], leaves, "highest", before.old_cudnn and has_unset))
    try:
        with ExitStack() as stack:
            if has_unset:  # Turning the old switch off would set those leaves.
                stack.enter_context(reporting_no_cudnn_tf32())
            yield
    finally:
        with warnings.catch_warnings(action="ignore"):
            _write(before)
            for leaf, reading in zip(CUDNN, readings, strict=True):
                if leaf.fp32_precision != reading:  # The model's `cudnn.flags` set an unset leaf.
                    leaf.fp32_precision = reading


def _read_and_disturb() -> Switches:
    """Find each switch's own value, by clearing those that would hide it."""
    parents = []
    for parent in PARENTS:
        parents.append(parent.fp32_precision)
        parent.fp32_precision = "none"
    alone = [leaf.fp32_precision for leaf in LEAVES]
    BACKENDS.cudnn.fp32_precision = "ieee"
    leaves = [
        None if (value, leaf.fp32_precision) == ("tf32", "ieee") else value
        for leaf, value in zip(LEAVES, alone, strict=True)
    ]
    _write_leaves([each and "ieee" for each in leaves])
    return Switches(parents, leaves, torch.get_float32_matmul_precision(), _old_cudnn())


def _old_cudnn() -> bool:
    """The old switch, while cuDNN's leaves are not TF32. Reading it then raises if it is on."""
    try:
        return BACKENDS.cudnn.allow_tf32
    except RuntimeError:
        return True


def _write(switches: Switches) -> None:
    BACKENDS.cudnn.fp32_precision = "ieee"
    for leaf in CUDNN:
        if leaf.fp32_precision != "ieee":
            leaf.fp32_precision = "ieee"
    if _old_cudnn() != switches.old_cudnn:
        BACKENDS.cudnn.allow_tf32 = switches.old_cudnn
    torch.set_float32_matmul_precision(switches.old_matmul)
    _write_leaves(switches.leaves)
    for parent, value in zip(PARENTS, switches.parents, strict=True):
        parent.fp32_precision = value


def _write_leaves(values: list[str | None]) -> None:
    for leaf, value in zip(LEAVES, values, strict=True):
        if value is not None:
            leaf.fp32_precision = value
