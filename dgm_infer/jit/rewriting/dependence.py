"""Which entries of each tensor in a network can affect the outputs that are wanted.

It follows from the operations and their constants alone. Gradients at trial points would not do:
a ReLU that is off at all of them may be on elsewhere.
"""

from typing import Any

import torch
from torch import Tensor, fx

from dgm_infer.jit.rewriting.convolution import Box, Convolution
from dgm_infer.jit.rewriting.network import Network, name_of

# Elementwise operations that not every version of torch tags as such.
ELEMENTWISE = {
    "alias", "celu", "clone", "detach", "elu", "gelu", "hardsigmoid", "hardswish", "hardtanh",
    "leaky_relu", "mish", "prelu_kernel", "silu", "softplus", "to_copy",
}  # fmt: skip
# Each output of these is a sum of inputs, with weights that are not negative.
MOVES = {
    "adaptive_avg_pool2d", "avg_pool2d", "cat", "constant_pad_nd", "expand", "flip", "gather",
    "index", "index_select", "masked_fill", "mean", "permute", "pixel_shuffle", "pixel_unshuffle",
    "reflection_pad1d", "reflection_pad2d", "repeat", "replication_pad2d", "reshape", "roll",
    "select", "slice", "squeeze", "stack", "sum", "t", "transpose", "unsqueeze",
    "upsample_bilinear2d", "upsample_nearest1d", "upsample_nearest2d", "upsample_nearest_exact2d",
    "where",
}  # fmt: skip
PRODUCTS = {"bmm", "mm", "mul"}  # So are these, if one factor is constant and its sign is dropped.


def is_elementwise(node: fx.Node) -> bool:
    """Whether each entry of the result depends on that entry alone of the broadcast arguments."""
    return torch.Tag.pointwise in getattr(node.target, "tags", ()) or name_of(node) in ELEMENTWISE


def bounding_box(mask: Tensor) -> Box:
    """The rows and the columns between which the true entries lie, or else the first."""
    plane = mask.reshape(-1, *mask.shape[-2:]).any(0)
    found = (plane.any(axis).nonzero()[:, 0].tolist() or [0] for axis in (1, 0))
    return tuple((places[0], places[-1] + 1) for places in found)


def needed_entries(network: Network, wanted: Tensor) -> dict[fx.Node, Tensor]:
    """A CPU mask for each varying tensor, from the mask `wanted` of a row of the first output."""
    needed: dict[fx.Node, Tensor] = {}
    fixed = _fixed_values(network)
    for node in reversed(network.graph.nodes):
        sources = [x for x in node.all_input_nodes if x in network.shapes and x not in fixed]
        masks = [_everywhere(network.shapes[each]) for each in sources]
        if node.op == "output":
            first: Any = node.args[0]
            if first.count(first[0]) == 1:
                masks[0] = wanted.expand(network.shapes[first[0]])
        elif node in needed and sources:
            masks = _masks_of(network, node, sources, needed[node], fixed) or masks
        for source, mask in zip(sources, masks, strict=True):
            needed[source] = needed[source] | mask if source in needed else mask
    return needed


def _everywhere(shape: torch.Size) -> Tensor:
    return torch.ones((), dtype=torch.bool, device="cpu").expand(shape)


def _fixed_values(network: Network) -> dict[fx.Node, Any]:
    """The values, on the example, of the nodes that depend on nothing but its number of rows."""
    fixed: dict[fx.Node, Any] = {}
    for node in network.graph.nodes:
        if node.op == "get_attr":
            fixed[node] = network.value(node)
        elif node.target is len:
            fixed[node] = len(network.example)
        elif node.op == "call_function" and all(x in fixed for x in node.all_input_nodes):
            args, kwargs = fx.map_arg((node.args, node.kwargs), fixed.__getitem__)
            fixed[node] = node.target(*args, **kwargs)
    return fixed


def _masks_of(
    network: Network, node: fx.Node, sources: list[fx.Node], mask: Tensor, fixed: dict[fx.Node, Any]
) -> list[Tensor] | None:
    """The entries of `sources` that the entries `mask` of `node` read, or `None` for all."""
    shapes = [network.shapes[each] for each in sources]
    if isinstance(node.target, Convolution):
        rows, columns = node.target.within(bounding_box(mask), shapes[0][2:])[1]
        plane = mask.new_zeros(shapes[0][2:])
        plane[slice(*rows), slice(*columns)] = True
        return [plane.expand(shapes[0])]
    name = name_of(node)
    has_constant = any(x in fixed and x in network.shapes for x in node.all_input_nodes)
    if name in MOVES or (name in PRODUCTS and has_constant):
        try:
            return _by_transposing(network, node, sources, mask, fixed)
        except (RuntimeError, IndexError):  # An index or a condition depends on the inputs.
            pass
    if is_elementwise(node):
        return [mask.float().sum_to_size(shape) > 0 for shape in shapes]
    return None


def _by_transposing(
    network: Network, node: Any, sources: list[fx.Node], mask: Tensor, fixed: dict[fx.Node, Any]
) -> list[Tensor]:
    """The support of a linear operation's transpose on `mask`. Its weights must not cancel."""
    blank = {"dtype": torch.float32, "device": "cpu", "requires_grad": True}
    inputs = {x: torch.zeros(network.shapes[x], **blank) for x in sources}  # type: ignore

    def stand_in(argument: fx.Node) -> Any:
        value = inputs[argument] if argument in inputs else fixed[argument]
        if argument in inputs or not isinstance(value, Tensor):
            return value
        return (value.cpu() != 0).float() if value.is_floating_point() else value.cpu()

    with torch.enable_grad():
        args, kwargs = fx.map_arg((node.args, node.kwargs), stand_in)
        output = node.target(*args, **kwargs)
        gradients = torch.autograd.grad(output, list(inputs.values()), mask.to(output.dtype))
    return [each != 0 for each in gradients]
