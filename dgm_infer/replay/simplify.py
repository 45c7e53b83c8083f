"""Shorten a recorded graph that has fixed shapes and no in-place operations."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, fx

from dgm_infer.replay.stacking import stack_selections
from dgm_infer.replay.trace import Recording

aten = torch.ops.aten
COPIES = {
    aten.alias.default, aten.detach.default, aten.clone.default, aten.view.default,
    aten._unsafe_view.default, aten.expand.default, aten.slice.Tensor,
}  # fmt: skip
# These read only the shape, dtype and device of their argument.
FILLS = {
    aten.ones_like.default, aten.zeros_like.default, aten.full_like.default,
    aten.new_ones.default, aten.new_zeros.default, aten.new_full.default,
}  # fmt: skip
SMALLEST_PACKED = 2**19  # Multiplications in a product.


def simplify(recording: Recording, arguments: tuple[Tensor, ...]) -> Callable[..., list[Tensor]]:
    """`recording` without constant, repeated, idle or unused operations."""
    rewriter = _Rewriter()
    recording.run(*arguments, visit=rewriter.visit)
    stack_selections(rewriter.new)
    rewriter.new.eliminate_dead_code(lambda node: node.op in ("placeholder", "output"))
    code = rewriter.new.python_code("self")
    # Constants as plain attributes: a module looks each one up through three dictionaries.
    namespace = dict(code.globals)
    exec(code.src, namespace)
    used = {str(node.target) for node in rewriter.new.find_nodes(op="get_attr")}
    return partial(namespace["forward"], SimpleNamespace(**{k: rewriter.held[k] for k in used}))


class _Rewriter:
    """Watches the old graph run on an example, and writes the new one as it goes."""

    def __init__(self) -> None:
        self._layouts: dict[fx.Node, object] = {}
        self.new = fx.Graph()
        self.held: dict[str, Any] = {}
        self._renamed: dict[fx.Node, fx.Node] = {}
        self._seen: dict[str, fx.Node] = {}

    def visit(self, node: fx.Node, value: Any) -> None:
        self._layouts[node] = (value.shape, value.stride()) if isinstance(value, Tensor) else None
        self._renamed[node] = self._rewrite(node, value)

    def _rewrite(self, node: fx.Node, value: Any) -> fx.Node:
        if node.op in ("placeholder", "output"):
            return self.new.node_copy(node, self._renamed.__getitem__)
        sources = [self._renamed[source] for source in node.all_input_nodes]
        if node.target in FILLS or all(source.op == "get_attr" for source in sources):
            return self._hold(value)
        if node.target in COPIES and self._layouts[node] == self._layouts[node.all_input_nodes[0]]:
            return sources[0]
        args, kwargs = fx.map_arg((node.args, node.kwargs), self._renamed.__getitem__)
        if (key := repr((node.target, args, kwargs))) not in self._seen:
            product = node.target in (aten.mm.default, aten.addmm.default) and not kwargs
            packed = self._packed(args, value) if product else None
            self._seen[key] = packed or self.new.node_copy(node, self._renamed.__getitem__)
        return self._seen[key]

    def _hold(self, value: Any) -> fx.Node:
        name = f"constant{len(self.held)}"
        self.held[name] = value.detach() if isinstance(value, Tensor) else value
        return self.new.create_node("get_attr", name)

    def _packed(self, args: Any, value: Tensor) -> fx.Node | None:
        """A CPU product with constant weights, through oneDNN, which lays them out only once."""
        *bias, rows, weights = args
        if value.device.type != "cpu" or value.dtype != torch.float32 or weights.op != "get_attr":
            return None
        if any(b.op != "get_attr" or self.held[b.target].shape != value.shape[1:] for b in bias):
            return None
        matrix = self.held[weights.target]
        usable = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
        if not usable or len(value) * matrix.numel() < SMALLEST_PACKED:
            return None
        laid_out = torch.ops.mkldnn._reorder_linear_weight(matrix.T.contiguous(), len(value))
        arguments: Any = (rows, self._hold(laid_out), bias[0] if bias else None, "none", [], "")
        return self.new.call_function(torch.ops.mkldnn._linear_pointwise.default, arguments)
