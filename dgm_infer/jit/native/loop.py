"""A loop over steps as compiled C, called on CPU tensors."""

import functools
import math
from array import array
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dgm_infer.jit.native import compiler
from dgm_infer.jit.native.lowering import Function, Lowered, lower
from dgm_infer.jit.native.program import INPUT, Scalar
from dgm_infer.jit.trace import as_one_operation

MAX_OPERATIONS = 12_000  # These take the compiler some seconds.
OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/"}


def native_loop(
    body: Function, examples: Sequence[Tensor], carried: int, fixed: int, reverse: bool
) -> Function:
    """Compile `body` to a loop that is called as a `Loop` is. Raises `Unsupported`."""
    like = examples[0]
    compiler.require_compiler()
    lowered = lower(body, examples, MAX_OPERATIONS)
    source = loop_source(lowered, carried, fixed, reverse, like.dtype)
    library = compiler.build(source)
    axes = [2 + (k >= carried + fixed) for k in range(len(examples))]
    strides = [example.stride() for example in examples]

    @functools.lru_cache(maxsize=64)
    def output_shapes(*layouts: tuple[Any, ...]) -> list[tuple[int, ...]]:
        """Also checks the arguments' shapes, dtypes and devices, which C would not."""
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


def loop_source(
    lowered: Lowered, carried: int, fixed: int, reverse: bool, dtype: torch.dtype
) -> str:
    """`loop.c` with the statements of `lowered`. Those that no step changes precede the loop.

    The first `carried` outputs feed back into the first inputs. The next `fixed` inputs are the
    same at every step, and the other inputs and outputs have an entry for each step.
    """
    inputs, outputs, steps = lowered
    names = {scalar: f"x{k}" for k, scalar in enumerate(steps)}
    carry = [scalar for each in inputs[:carried] for scalar in each.flat]
    names |= {scalar: f"c{k}" for k, scalar in enumerate(carry)}
    before, body, after = list[str](), list[str](), list[str]()
    varying = set(carry)

    def define(scalar: Scalar, expression: str, varies: bool) -> None:
        (body if varies else before).append(f"Lanes {names[scalar]} = {expression};")
        if varies:
            varying.add(scalar)

    for index, scalars in enumerate(inputs):
        is_series = index >= carried + fixed
        for k, scalar in enumerate(scalars.flat):
            if scalar in names:
                define(scalar, f"load({_location(index, k, is_series)})", is_series)
    for scalar in steps:
        if scalar.operation != INPUT:
            define(scalar, _expression(scalar, names), not varying.isdisjoint(scalar.arguments))
    for index, scalars in enumerate(outputs):
        is_series = index >= carried
        for k, scalar in enumerate((scalars if is_series else inputs[index]).flat):
            line = f"store({_location(len(inputs) + index, k, is_series)}, {names[scalar]});"
            (body if is_series else after).append(line)
    following = [scalar for each in outputs[:carried] for scalar in each.flat]
    body += [f"Lanes next{k} = {names[scalar]};" for k, scalar in enumerate(following)]
    body += [f"c{k} = next{k};" for k in range(len(carry))]
    return compiler.with_macros(
        "loop.c",
        STORED=compiler.TYPES[dtype],
        ARRAYS=len(inputs) + len(outputs),
        STEP_COST=len(steps) + sum(each.size for each in outputs),
        IS_REVERSED=int(reverse),
        BEFORE_LOOP="\n".join(before),
        LOOP_BODY="\n".join(body),
        AFTER_LOOP="\n".join(after),
    )


def _location(index: int, entry: int, is_series: bool) -> str:
    """The arguments of `load` and `store` for one entry of the array numbered `index`."""
    offset = f"step * arrays[{index}].step_stride + {entry}" if is_series else entry
    return f"rows[{index}], {offset}"


def _expression(scalar: Scalar, names: dict[Scalar, str]) -> str:
    if (value := scalar.value) is not None:
        special = repr(value).upper().replace("INF", "INFINITY")
        return f"broadcast({value.hex() if math.isfinite(value) else special})"
    arguments = [names[each] for each in scalar.arguments]
    if scalar.operation in OPERATORS:
        return f" {OPERATORS[scalar.operation]} ".join(arguments)
    return f"each_{scalar.operation}({', '.join(arguments)})"
