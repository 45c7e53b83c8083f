"""Shorten a recorded graph that has fixed shapes and no in-place operations."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from dgm_infer.devices import has_fast_bfloat16
from dgm_infer.jit import torch_internals
from dgm_infer.jit.trace import Recording, has_effect

aten = torch.ops.aten
# These change nothing if their result has the shape, strides and dtype of their argument.
COPIES = {
    aten.alias.default, aten.detach.default, aten.clone.default, aten.view.default,
    torch_internals.UNSAFE_VIEW, aten.expand.default, aten.slice.Tensor,
}  # fmt: skip
# These read only the shape, dtype and device of their argument.
FILLS = {
    aten.ones_like.default, aten.zeros_like.default, aten.full_like.default,
    aten.new_ones.default, aten.new_zeros.default, aten.new_full.default,
}  # fmt: skip
FEWEST_STACKED = 4
SMALLEST_PACKED = 2**19  # Multiplications in a product.
# Rough seconds: what fusing saves of each operation and each byte, and what compiling takes.
SAVED_BY_CALL, SAVED_BY_BYTE, COMPILING = 2e-6, 5e-11, 25.0


class Replay(NamedTuple):
    """A function, and the calls after which compiling it would have repaid its cost."""

    function: Callable[..., Any]
    break_even: float


def simplify(recording: Recording, arguments: tuple[Tensor, ...], compiled: bool = False) -> Replay:
    """`recording` without constant, repeated, identity or unused operations; perhaps `compiled`."""
    rewriter = _Rewriter(packs=not compiled)
    recording.run(*arguments, visit=rewriter.visit)
    _stack_selections(rewriter.new)
    rewriter.new.eliminate_dead_code(has_effect)
    nodes = rewriter.new.find_nodes(op="get_attr")
    used = {str(node.target): rewriter.constants[str(node.target)] for node in nodes}
    if compiled:
        examples = [each.clone() for each in arguments]
        module = fx.GraphModule(used, rewriter.new)
        return Replay(torch_internals.compile_graph(module, examples), math.inf)
    code = rewriter.new.python_code("self")
    # Constants as plain attributes: a module looks each one up through three dictionaries.
    namespace = dict(code.globals)
    exec(code.src, namespace)
    sizes = [
        rewriter.bytes.get(node, 0) for node in rewriter.new.nodes if node.op == "call_function"
    ]
    saving = len(sizes) * SAVED_BY_CALL + sum(sizes) * SAVED_BY_BYTE
    cost = COMPILING * (1 + len(sizes) / 200) ** 2
    return Replay(partial(namespace["forward"], SimpleNamespace(**used)), cost / (saving or 1e-9))


class _Rewriter:
    """Builds the simplified graph, `new`, node by node as the recording runs on an example."""

    def __init__(self, packs: bool) -> None:
        self._packs = packs
        self._layouts: dict[fx.Node, object] = {}
        self._new_layouts: dict[fx.Node | None, object] = {}
        self.bytes: dict[fx.Node, int] = {}
        self.new = fx.Graph()
        self.constants: dict[str, Any] = {}
        self._renamed: dict[fx.Node, fx.Node] = {}
        self._seen: dict[str, fx.Node] = {}

    def visit(self, node: fx.Node, value: Any) -> None:
        self._layouts[node] = (
            (value.shape, value.stride(), value.dtype) if isinstance(value, Tensor) else None
        )
        self._renamed[node] = self._rewrite(node, value)

    def _rewrite(self, node: fx.Node, value: Any) -> fx.Node:
        if node.op in ("placeholder", "output"):
            return self.new.node_copy(node, self._renamed.__getitem__)
        sources = [self._renamed[source] for source in node.all_input_nodes]
        if node.target in FILLS or all(source.op == "get_attr" for source in sources):
            return self._constant(value)
        if node.target in COPIES and self._layouts[node] == self._layouts[node.all_input_nodes[0]]:
            return sources[0]
        args, kwargs = fx.map_arg((node.args, node.kwargs), self._renamed.__getitem__)
        if (plainer := self._without_unit_factor(node, args, kwargs)) is not None:
            return plainer
        if (key := repr((node.target, args, kwargs))) not in self._seen:
            product = node.target in (aten.mm.default, aten.addmm.default) and not kwargs
            packed = self._packed(args, value) if product and self._packs else None
            self._seen[key] = packed or self.new.node_copy(node, self._renamed.__getitem__)
            self._new_layouts[self._seen[key]] = self._layouts[node]
            self.bytes[self._seen[key]] = getattr(value, "nbytes", 0)
        return self._seen[key]

    def _without_unit_factor(self, node: fx.Node, args: Any, kwargs: Any) -> fx.Node | None:
        """`x` for `1 * x` and for `x / 2 + x / 2`, of which gradients are full."""
        if kwargs:
            return None
        if node.target is aten.mul.Tensor:
            found = self._scaled_by(args, 1.0)
        elif node.target is aten.add.Tensor and args[0] is args[1]:
            is_product = args[0].target is aten.mul.Tensor
            found = self._scaled_by(args[0].args, 0.5) if is_product else None
        else:
            return None
        return found if self._new_layouts.get(found) == self._layouts[node] else None

    def _scaled_by(self, factors: Any, number: float) -> fx.Node | None:
        for constant, other in (factors, factors[::-1]):
            is_constant = getattr(constant, "op", None) == "get_attr"
            if is_constant and bool((self.constants[constant.target] == number).all()):
                return other
        return None

    def _constant(self, value: Any) -> fx.Node:
        name = f"constant{len(self.constants)}"
        self.constants[name] = value.detach() if isinstance(value, Tensor) else value
        return self.new.create_node("get_attr", name)

    def _packed(self, args: Any, value: Tensor) -> fx.Node | None:
        """A CPU product with constant weights, through oneDNN, which lays them out only once."""
        *bias, rows, weights = args
        is_packable = value.dtype == torch.float32 or (
            value.dtype == torch.bfloat16 and has_fast_bfloat16(value.device)
        )
        if value.device.type != "cpu" or not is_packable or weights.op != "get_attr":
            return None
        shape = value.shape[1:]
        if any(b.op != "get_attr" or self.constants[b.target].shape != shape for b in bias):
            return None
        matrix = self.constants[weights.target]
        usable = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
        if not usable or len(value) * matrix.numel() < SMALLEST_PACKED:
            return None
        # One copy for all uses, as in the steps of a flow, so that it stays in the cache.
        key = repr((matrix.data_ptr(), matrix.shape, matrix.stride(), len(value)))
        if key not in self._seen:
            laid_out = torch_internals.pack_weights(matrix.T.contiguous(), len(value))
            self._seen[key] = self._constant(laid_out)
        arguments: Any = (rows, self._seen[key], bias[0] if bias else None, "none", [], "")
        return self.new.call_function(torch_internals.packed_linear, arguments)


def _stack_selections(graph: fx.Graph) -> None:
    """Turn the gradient of a loop over `noise[t]` from quadratic in its length to linear.

    Autograd pads each step's gradient with zeros to the size of `noise`, and adds them all up.
    Each such sum becomes one `stack`.
    """

    def add(*terms: fx.Node) -> fx.Node:
        return graph.call_function(aten.add.Tensor, terms)

    def stacked(shape: tuple[int, ...], axis: int, terms: list[Any]) -> fx.Node:
        slices: list[list[fx.Node]] = [[] for _ in range(shape[axis])]
        for term in terms:
            slices[term.args[3]].append(term.args[0])
        zero = graph.call_function(aten.zeros_like.default, terms[0].args[:1])
        parts = [reduce(add, each) if each else zero for each in slices]
        return graph.call_function(aten.stack.default, (parts, axis))

    for root in [node for node in graph.nodes if _is_sum(node) and not _is_partial_sum(node)]:
        groups = defaultdict[Any, list[fx.Node]](list)
        others = []
        for term in _terms(root):
            if getattr(term, "target", None) is aten.select_backward.default:
                groups[tuple(term.args[1]), term.args[2]].append(term)
            else:
                others.append(term)
        if any(len(terms) >= FEWEST_STACKED for terms in groups.values()):
            with graph.inserting_before(root):
                stacks = [stacked(shape, axis, terms) for (shape, axis), terms in groups.items()]
                root.replace_all_uses_with(reduce(add, stacks + others))


def _is_sum(node: Any) -> bool:
    return getattr(node, "target", None) is aten.add.Tensor and not node.kwargs


def _is_partial_sum(node: Any) -> bool:
    return _is_sum(node) and len(node.users) == 1 and _is_sum(next(iter(node.users)))


def _terms(root: fx.Node) -> list[Any]:
    terms = []
    waiting = list(root.args)
    while waiting:
        term: Any = waiting.pop()
        # `a + a` has one user, and unfolding a chain of those would double at each link.
        if _is_partial_sum(term) and next(iter(term.users)).args.count(term) == 1:
            waiting.extend(term.args)
        else:
            terms.append(term)
    return terms
