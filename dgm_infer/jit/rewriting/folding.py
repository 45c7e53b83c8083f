"""Passes that merge two layers into one."""

import operator
from typing import Any

import torch
from torch import Tensor, fx

from dgm_infer.jit.rewriting.convolution import Convolution
from dgm_infer.jit.rewriting.network import RESHAPE, Network, aten, name_of

# Each takes its input, weight, bias, mean, variance, whether it is training, and last ε.
BATCH_NORMS = {
    "native_batch_norm",
    "native_batch_norm_legit",
    "cudnn_batch_norm",
    "miopen_batch_norm",
}
FROZEN_BATCH_NORM = "native_batch_norm_legit_no_training"
NEAREST = {"upsample_nearest2d", "upsample_nearest_exact2d"}


def fold_batch_norms(network: Network) -> bool:
    """Merge each frozen BatchNorm into the layer before it, or else make it one multiply-add."""
    found = [(node, _affine_map(network, node)) for node in network.graph.nodes]
    for node, affine in found:
        if affine is not None:
            _apply(network, node, node.args[0].args[0], *affine)
    return any(affine for _, affine in found)


def _affine_map(network: Network, node: Any) -> tuple[Tensor, Tensor] | None:
    """Each channel's scale and shift, if `node` is the output of a frozen BatchNorm."""
    if node.target is not operator.getitem or node.args[1] != 0:
        return None
    name, args = name_of(node.args[0]), node.args[0].args
    is_frozen = name == FROZEN_BATCH_NORM or (name in BATCH_NORMS and args[5] is False)
    if not is_frozen or not network.are_constant(*args[1:]):
        return None
    weight, bias, mean, variance = map(network.value, args[1:5])
    scale = (variance + args[-1]).rsqrt() * (1.0 if weight is None else weight)
    return scale, (0.0 if bias is None else bias) - mean * scale


def _apply(network: Network, node: fx.Node, source: Any, scale: Tensor, shift: Tensor) -> None:
    shape = network.shapes[node]
    if isinstance(source.target, Convolution) and len(source.users) == 1:
        source.target = source.target.followed_by(scale, shift)
        node.replace_all_uses_with(source)
        return
    scale, shift = (each.view(-1, *[1] * (len(shape) - 2)) for each in (scale, shift))
    layer = source
    while layer.target is RESHAPE and len(layer.users) == 1:
        layer = layer.args[0]
    if layer.target in (aten.addmm.default, aten.mm.default) and len(layer.users) == 1:
        *bias, rows, matrix = layer.args
        keeps_rows = network.shapes[layer][0] == shape[0]
        if keeps_rows and network.are_constant(*bias, matrix) and not layer.kwargs:
            scale, shift = (each.expand(shape[1:]).flatten() for each in (scale, shift))
            shift = shift + network.value(bias[0]) * scale if bias else shift
            new = network.replace(
                layer, aten.addmm.default, shift, rows, network.value(matrix) * scale
            )
            node.replace_all_uses_with(new if source is layer else source)
            return
    network.replace(node, torch.ops.aten.addcmul.default, shift, source, scale)


def fold_upsampling(network: Network) -> bool:
    """Make nearest-neighbour upsampling and the convolution after it one transposed convolution."""
    has_changed = False
    for node in list(network.graph.nodes):
        layer = node.target
        if not isinstance(layer, Convolution) or name_of(source := node.args[0]) not in NEAREST:
            continue
        small, large = (network.shapes[each][2:] for each in (source.args[0], source))
        factors = [a // b for a, b in zip(large, small, strict=True)]
        is_whole = all(a == b * n for a, b, n in zip(large, small, factors, strict=True))
        if is_whole and layer.is_plain and layer.stride == (1, 1) and not layer.transposed:
            network.replace(node, layer.as_transposed(factors), source.args[0])
            has_changed = True
    return has_changed
