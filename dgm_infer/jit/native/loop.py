"""A loop over steps as compiled C, called on CPU tensors."""

import functools
from array import array
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dgm_infer.jit.native.compiler import EMPTY, PLAIN, THREADED, TYPES, VECTORISED, build
from dgm_infer.jit.native.loop_source import loop_source
from dgm_infer.jit.native.lowering import Function, lower
from dgm_infer.jit.trace import as_one_operation

LONGEST = 12_000  # Steps, which take the compiler some seconds.


def native_loop(
    body: Function, examples: Sequence[Tensor], carried: int, fixed: int, reverse: bool
) -> Function:
    """`body` as a loop with the arguments and results of `Loop`, or else `Unsupported`."""
    like = examples[0]
    build(EMPTY, PLAIN)  # Without a compiler, lowering would be wasted.
    lowered = lower(body, examples, LONGEST)
    source = loop_source(lowered, carried, fixed, reverse, TYPES[like.dtype])
    library = build(source, VECTORISED, THREADED, PLAIN)
    axes = [2 + (k >= carried + fixed) for k in range(len(examples))]
    strides = [example.stride() for example in examples]

    @functools.lru_cache(maxsize=64)
    def output_shapes(*layouts: tuple[Any, ...]) -> list[tuple[int, ...]]:
        """C would not notice a wrong shape."""
        leading = layouts[-1][0][:3]
        for layout, count, example in zip(layouts, axes, examples, strict=True):
            if layout != (expected := (leading[:count] + example.shape, like.dtype, True)):
                raise RuntimeError(f"a compiled loop for {expected} was given {layout}")
        return [(*leading[: 2 + (k >= carried)], *x.shape) for k, x in enumerate(lowered.outputs)]

    def compiled_loop(*arguments: Tensor) -> list[Tensor]:
        shapes = output_shapes(*[(x.shape, x.dtype, x.is_cpu) for x in arguments])
        outputs = [like.new_empty(shape) for shape in shapes]
        # Each draw's entries must lie side by side.
        inputs = [
            x if x.stride()[count:] == own else x.contiguous()
            for x, count, own in zip(arguments, axes, strides, strict=True)
        ]
        table = array(
            "q", [n for x in inputs + outputs for n in (x.data_ptr(), *x.stride(), 0)[:4]]
        )
        library.run(*arguments[-1].shape[:3], torch.get_num_threads(), table.buffer_info()[0])
        return outputs

    return functools.partial(as_one_operation, compiled_loop)
