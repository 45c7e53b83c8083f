"""The last passes: each convolution in its fastest form, and layers in a lower precision."""

import torch
from torch import Tensor, fx

from dgm_infer.jit.rewriting.convolution import Convolution, padded
from dgm_infer.jit.rewriting.dependence import is_elementwise
from dgm_infer.jit.rewriting.network import Network, name_of

FEWEST_LOWERED = 2**16  # The weights of a linear layer whose product repays two casts.


def choose_forms(network: Network, low: torch.dtype | None = None) -> bool:
    """Replace each `Convolution`. With a `low` precision, the inner ones work in that.

    A convolution of one pixel keeps its precision, since rounding the latents would move a narrow
    posterior by much of its width. So does all that follows the last convolution.
    """
    full = network.example.dtype
    nodes = list(network.graph.nodes)
    layers = [node for node in nodes if isinstance(node.target, Convolution)]
    before_layer = set(layers)
    for node in reversed(nodes):
        if not before_layer.isdisjoint(node.users):
            before_layer.add(node)
    lowered: set[fx.Node] = set()
    for node in nodes:
        sources = [each for each in node.all_input_nodes if each in network.shapes]
        is_low = False
        if isinstance(node.target, Convolution):
            sizes = network.shapes[sources[0]][2:]
            is_low = low is not None and sizes != (1, 1)
            node.target = node.target.fastest_form(sizes, low if low and is_low else full)
        elif node in before_layer and (is_elementwise(node) or node.target is padded):
            is_low = bool(sources) and lowered.issuperset(sources)
        for each in sources:
            if (each in lowered) != is_low:
                cast = network.add(node, Tensor.to, each, low if is_low else full)
                node.replace_input_with(each, cast)
        if is_low:
            lowered.add(node)
    return bool(layers if low is None else lowered)


def lower_products(network: Network, low: torch.dtype) -> bool:
    """Multiply by each large constant matrix in a `low` precision. Sums and biases keep theirs.

    A product that no other comes before keeps its precision, as a convolution of the latents does.
    """
    inner: set[fx.Node] = set()
    lowered: dict[tuple[object, ...], Tensor] = {}  # A flow uses the same weights in each step.
    for node in list(network.graph.nodes):
        is_product = name_of(node) in ("mm", "addmm") and not node.kwargs
        is_inner = not inner.isdisjoint(node.all_input_nodes)
        if is_inner or is_product or isinstance(node.target, Convolution):
            inner.add(node)
        if not (is_product and is_inner):
            continue
        *bias, rows, matrix = map(network.value, node.args)
        if isinstance(matrix, Tensor) and matrix.numel() >= FEWEST_LOWERED:
            key = matrix.data_ptr(), matrix.shape, matrix.stride()
            if key not in lowered:
                lowered[key] = matrix.to(low)
            inner.add(network.replace(node, _product, rows, lowered[key], *bias))
    return bool(lowered)


def _product(rows: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
    product = (rows.to(matrix.dtype) @ matrix).to(rows.dtype)
    return product if bias is None else product + bias
