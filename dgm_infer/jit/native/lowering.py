"""Turn a torch function of small tensors into a program on single numbers.

Derivatives come from torch. Most entries of a Jacobian's passes are zeros, which drop out here.
"""

import warnings
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, fx

from dgm_infer.errors import first_line
from dgm_infer.jit.native.elementwise import ELEMENTWISE, REDUCTIONS
from dgm_infer.jit.native.program import (
    GATHER,
    PRODUCT,
    SCATTER,
    Program,
    Scalar,
    Unsupported,
    needed_for,
)
from dgm_infer.jit.simplify import FILLS
from dgm_infer.jit.torch_internals import CAST_NAME, DECOMPOSITIONS, UNSAFE_VIEW_NAME
from dgm_infer.jit.trace import has_effect, trace_pure
from dgm_infer.jit.trees import tree_leaves, tree_unflatten

Function = Callable[..., Sequence[Tensor]]
LARGEST_TENSOR = 4096
MAX_DEPTH = 4  # Of decompositions within decompositions.
SMALLEST_MATRIX = 64  # Entries, from which a fused step keeps a product whole.
RESHAPES = {"view", UNSAFE_VIEW_NAME, "view_copy", "clone", "alias", "detach", CAST_NAME}
# These only rearrange entries, and perhaps add zeros.
REARRANGEMENTS = {
    "cat", "stack", "select", "slice", "split", "split_with_sizes", "unbind", "expand", "squeeze",
    "unsqueeze", "permute", "t", "transpose", "flip", "roll", "repeat", "diagonal", "diag_embed",
    "tril", "triu", "index", "index_select", "select_backward", "slice_backward",
    "diagonal_backward", "select_scatter", "slice_scatter", "diagonal_scatter",
    "broadcast_in_dim",
}  # fmt: skip
STRIDED = {"as_strided", "as_strided_scatter"}  # So do these, on a contiguous tensor.
LINEAR = {"sum", "cumsum", "trace", "index_add", "index_put", "scatter_add"}
COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
PRODUCTS = {"mm", "bmm", "mv", "dot"}


class Lowered(NamedTuple):
    """An array of scalars for each argument and each result, and the steps between them."""

    inputs: list[np.ndarray]
    outputs: list[np.ndarray]
    steps: list[Scalar]


def lower(
    function: Function,
    examples: Sequence[Tensor],
    limit: int,
    fused_dtype: torch.dtype | None = None,
) -> Lowered:
    """`function` for arguments shaped like `examples`, as at most `limit` scalar operations.

    Raises `Unsupported` with the reason if it has no such form. For `fused_dtype`, see `Program`.
    """
    too_long = Unsupported(f"it takes over {limit:,} operations on single numbers")
    if sum(x.numel() for x in examples) > limit:
        raise too_long
    program = Program(fused_dtype)
    inputs = [_array([program.input() for _ in range(x.numel())], x.shape) for x in examples]
    try:
        with warnings.catch_warnings(action="ignore"):
            outputs = _Lowering(program, 0).run(function, examples, inputs)
    except Exception as error:  # Lowering fails in many ways; running in torch always works.
        raise Unsupported(first_line(error)) from error
    steps = needed_for(scalar for output in outputs for scalar in output.flat)
    if len(steps) > limit:
        raise too_long
    return Lowered(inputs, outputs, steps)


def _array(entries: Any, shape: Sequence[int]) -> np.ndarray:
    return np.array(entries, dtype=object).reshape(tuple(shape))


def _check_size(value: Any) -> Any:
    if isinstance(value, Tensor) and value.numel() > LARGEST_TENSOR:
        raise Unsupported(f"a tensor has over {LARGEST_TENSOR:,} entries for one chain")
    return value


class _Lowering:
    """Lowers a recording as it runs. `arrays` has the scalars of each node that is not constant."""

    def __init__(self, program: Program, depth: int) -> None:
        self.program, self.depth = program, depth
        self.values: dict[fx.Node, Any] = {}
        self.arrays: dict[fx.Node, Any] = {}

    def run(self, function: Function, examples: Sequence[Tensor], inputs: list[Any]) -> list[Any]:
        recording = trace_pure(lambda *x: tree_leaves(function(*x)), tuple(examples))
        recording.graph.eliminate_dead_code(has_effect)
        self.arrays.update(zip(recording.graph.find_nodes(op="placeholder"), inputs, strict=True))
        recording.run(*examples, visit=self._visit)
        outputs: Any = recording.graph.output_node().args[0]
        return [self._scalars(node) for node in outputs]

    def _visit(self, node: fx.Node, value: Any) -> None:
        self.values[node] = value
        varies = any(source in self.arrays for source in node.all_input_nodes)
        if node.op == "call_function" and varies and node.target not in FILLS:
            self.arrays[node] = self._lowered(node, _check_size(value))

    def _scalars(self, given: Any) -> Any:
        if not isinstance(given, fx.Node):
            return self.program.scalar(given) if isinstance(given, int | float) else given
        if given in self.arrays:
            return self.arrays[given]
        value = _check_size(self.values[given])
        return _array([self.program.scalar(x) for x in value.flatten().tolist()], value.shape)

    def _lowered(self, node: Any, value: Any) -> Any:
        name = node.target.__name__.split(".")[0]
        if name == "getitem":
            return self.arrays[node.args[0]][node.args[1]]
        if (
            name.removesuffix("_copy") in REARRANGEMENTS
            or (name in STRIDED and self._is_contiguous(node.args[0]))
            or (name == "constant_pad_nd" and not any(node.args[2:]))
        ):
            return self._rearranged(node)
        is_discrete = isinstance(value, Tensor) and not value.is_floating_point()
        if is_discrete and value.is_complex():
            raise Unsupported("it computes with complex numbers")
        if is_discrete and (value.dtype != torch.bool or name == CAST_NAME):
            raise Unsupported("it computes with integers")
        if isinstance(value, Tensor) and self.program.fused_dtype:
            if value.dtype not in (torch.bool, self.program.fused_dtype):
                raise Unsupported("it mixes two precisions")
            if name in ("mm", "addmm", "bmm") and self._has_large_constant(node):
                return self._matrix_product(node)
            if name in (GATHER, SCATTER) and node.args[2] in self.arrays:
                return self._indexed(name, node, value)
        if name in RESHAPES:
            return self.arrays[node.args[0]].reshape(value.shape)
        if name == GATHER:
            return self._rearranged(node)
        if name == "mean":
            count = self.values[node.args[0]].numel() // value.numel()
            return _array(self._linear(node, value, ones=True) / count, value.shape)
        if name == "cumsum" and value.ndim:
            return np.cumsum(self.arrays[node.args[0]], node.args[1])
        if name in LINEAR:
            return self._linear(node, value)
        if (reduce := REDUCTIONS.get(str(node.target))) is not None:
            source, axes, *given = node.args
            rows = np.moveaxis(self.arrays[source], axes, range(-np.size(axes), 0))
            reduced = [reduce(list(row), *given) for row in rows.reshape(value.numel(), -1)]
            return _array(reduced, value.shape)
        if name in PRODUCTS:
            return _array(np.matmul(*map(self._scalars, node.args)), value.shape)
        if name not in ELEMENTWISE:
            return self._decomposed(node, value)
        if is_discrete and name not in COMPARISONS:
            if any(self.values[source].dtype != torch.bool for source in node.all_input_nodes):
                raise Unsupported("it uses numbers as truth values")
            name = name.replace("add", "logical_or")
        options = {key: self._scalars(option) for key, option in node.kwargs.items()}
        if name == "nan_to_num":
            options["largest"] = torch.finfo(value.dtype).max
        columns = [np.broadcast_to(self._scalars(x), value.shape).flat for x in node.args]
        rows = zip(*columns, strict=True)
        return _array([ELEMENTWISE[name](*row, **options) for row in rows], value.shape)

    def _has_large_constant(self, node: Any) -> bool:
        constants = [self.values[each] for each in node.args[-2:] if each not in self.arrays]
        sizes = [each.shape[-2:].numel() for each in constants]
        return len(sizes) == 1 and sizes[0] >= SMALLEST_MATRIX and not node.kwargs

    def _matrix_product(self, node: Any) -> np.ndarray:
        """A product with a constant matrix, kept whole. A constant bias becomes one more row."""
        *bias, left, right = node.args
        one = []
        is_flipped = right in self.arrays
        if is_flipped:
            vectors, matrices = self.arrays[right].mT, self.values[left].mT
        else:
            vectors, matrices = self.arrays[left], self.values[right]
            is_constant = bias and bias[0] not in self.arrays
            if is_constant and self.values[bias[0]].shape == matrices.shape[1:]:
                matrices = torch.cat([matrices, self.values[bias.pop()][None]])
                one = [self.program.scalar(1.0)]
        width = matrices.shape[-1]
        entries = [
            self.program.on_vector(PRODUCT, [*vectors[index], *one], width, matrices[index[:-1]])
            for index in np.ndindex(vectors.shape[:-1])
        ]
        result = _array(entries, (*vectors.shape[:-1], width))
        result = result.mT if is_flipped else result
        return result + self._scalars(bias[0]) if bias else result

    def _indexed(self, name: str, node: Any, value: Tensor) -> np.ndarray:
        """A gather or scatter whose indices differ between chains, as a batch's masks do."""
        first, axis, indices, *source = node.args
        arrays = [self._scalars(each) for each in (*(source or [first]), indices)]
        if any(array.shape[axis] != array.size for array in arrays):
            raise Unsupported("it indexes a matrix differently for each chain")
        vector = [scalar for array in arrays for scalar in array.flat]
        if source and len(vector) != 2 * arrays[1].size:
            raise Unsupported("it scatters more values than it has indices")
        result = _array(self.program.on_vector(name, vector, value.shape[axis]), value.shape)
        return result + self._scalars(first) if source else result

    def _is_contiguous(self, node: fx.Node) -> bool:
        return self.values[node].is_contiguous() and not self.values[node].storage_offset()

    def _operands(self, node: fx.Node) -> list[fx.Node]:
        """The tensors that hold data, as against indices."""
        return [
            source
            for source in node.all_input_nodes
            if source in self.arrays or self.values[source].is_floating_point()
        ]

    def _called(self, node: Any, replaced: dict[fx.Node, Tensor], function: Any = None) -> Any:
        args, kwargs = fx.map_arg(
            (node.args, node.kwargs), lambda source: replaced.get(source, self.values[source])
        )
        return (function or node.target)(*args, **kwargs)

    def _rearranged(self, node: fx.Node) -> Any:
        """Lower a rearrangement by running it on the entries' serial numbers."""
        scalars = [self.program.scalar(0.0)]
        numbered = {}
        for source in self._operands(node):
            like = self.values[source]
            numbers = torch.arange(like.numel(), dtype=torch.float32, device=like.device)
            numbered[source] = (len(scalars) + numbers).view(like.shape)
            scalars.extend(self._scalars(source).flat)
        moved = self._called(node, numbered)
        parts = [
            _array([scalars[int(k)] for k in part.flatten().tolist()], part.shape)
            for part in tree_leaves(moved)
        ]
        return parts[0] if isinstance(moved, Tensor) else parts

    def _linear(self, node: fx.Node, value: Tensor, ones: bool = False) -> np.ndarray:
        """Lower a linear operation by running it on unit vectors. `ones` makes its weights 1."""
        zeros = {
            source: value.new_zeros(self.values[source].shape) for source in self._operands(node)
        }
        totals = [self.program.scalar(0.0)] * value.numel()
        for source, unit in zeros.items():
            for index, scalar in enumerate(self._scalars(source).flat):
                if scalar.value != 0:
                    unit.view(-1)[index] = 1
                    weights = self._called(node, zeros).flatten().cpu().numpy()
                    for row in weights.nonzero()[0]:
                        totals[row] = totals[row] + (1.0 if ones else float(weights[row])) * scalar
                    unit.zero_()
        return _array(totals, value.shape)

    def _decomposed(self, node: Any, value: Any) -> Any:
        """Lower an operation through torch's own definition of it in simpler operations."""
        unknown = Unsupported(f"the operation `{node.target}` has no compiled form")
        if isinstance(node.target, FunctionType):
            raise Unsupported("its solver has a compiled loop of its own")
        if self.depth == MAX_DEPTH or node.target not in DECOMPOSITIONS:
            raise unknown
        sources = [source for source in node.all_input_nodes if source in self.arrays]

        def simpler(*tensors: Tensor) -> Any:
            replaced = dict(zip(sources, tensors, strict=True))
            return self._called(node, replaced, DECOMPOSITIONS[node.target])

        try:
            arrays = _Lowering(self.program, self.depth + 1).run(
                simpler, [self.values[x] for x in sources], [self.arrays[x] for x in sources]
            )
        except Exception as error:  # The user knows this operation, and not its parts.
            raise unknown from error
        return tree_unflatten(arrays, value)
