"""Crop each convolution, and the elementwise operations after it, to what the outputs need."""

from typing import Any

import torch
from torch import Tensor, fx

from dgm_infer.jit.rewriting.convolution import Box, Convolution, padded
from dgm_infer.jit.rewriting.dependence import bounding_box, is_elementwise, needed_entries
from dgm_infer.jit.rewriting.network import RESHAPE, Network, aten


def crop(network: Network, wanted: Tensor) -> bool:
    """Compute only what reaches the `wanted` entries of a row of the first output.

    Any other operation is given its whole input, with zeros where that is not needed. So the
    entries that are not wanted come out arbitrary.
    """
    needed = needed_entries(network, wanted)
    boxes: dict[fx.Node, Box] = {}  # The part of its tensor that each cropped node now gives.

    def whole(node: fx.Node) -> Box:
        return tuple((0, size) for size in (1, 1, *network.shapes[node])[-2:])

    def part(source: fx.Node, box: Box, user: fx.Node) -> fx.Node:
        held = boxes.get(source, whole(source))
        widths = tuple((a - low, high - b) for (a, b), (low, high) in zip(held, box, strict=True))
        if not any(map(any, widths)):
            return source
        if len(network.shapes[source]) == 1:
            source = network.add(user, aten.unsqueeze.default, source, 0)
        return network.add(user, padded, source, widths)

    for node in list(network.graph.nodes):
        sources = [each for each in node.all_input_nodes if each in network.shapes]
        reads = {each: whole(each) for each in sources}
        box = None
        if node in needed and isinstance(node.target, Convolution):
            box = bounding_box(needed[node])
            sizes = network.shapes[sources[0]][2:]
            node.target, reads[sources[0]] = node.target.within(box, sizes)
        elif node in needed and is_elementwise(node) and any(x in boxes for x in sources):
            box = bounding_box(needed[node])
            for each in sources:  # An axis of one entry is broadcast.
                pairs = zip(whole(each), box, strict=True)
                reads[each] = tuple(own if own == (0, 1) else ends for own, ends in pairs)
        elif _select_from_crop(network, node, boxes):
            continue
        for each, region in reads.items():
            node.replace_input_with(each, part(each, region, node))
        if box is not None and box != whole(node):
            boxes[node] = box
    return bool(boxes)


def _select_from_crop(network: Network, node: Any, boxes: dict[fx.Node, Box]) -> bool:
    """If `node` picks entries from a flattened tensor that is cropped, pick from the crop."""
    if node.target is not aten.index_select.default or node.args[1] != 1:
        return False
    flat, _, index = node.args
    source = flat
    while source.target is RESHAPE or (source.target is padded and source.args[0] in boxes):
        source = source.args[0]
    if source not in boxes or not network.are_constant(index):
        return False
    shape, index = network.shapes[source], network.value(index)
    if network.shapes[flat] != (shape[0], shape[1:].numel()):
        return False
    rows, columns = (slice(*ends) for ends in boxes[source])
    places = torch.zeros(shape[1:], dtype=torch.int64, device="cpu")
    inside = places[..., rows, columns]
    order = torch.arange(inside.numel(), device="cpu")
    inside.copy_(order.view(inside.shape))
    chosen = places.flatten()[index.cpu()]
    flat = network.add(node, aten.flatten.using_ints, source, 1)
    if torch.equal(chosen, order):
        network.shapes[flat] = network.shapes[node]
        node.replace_all_uses_with(flat)
    else:
        network.replace(node, node.target, flat, 1, chosen.to(index.device))
    return True
