"""The last pass: give each convolution its fastest form, perhaps in a lower precision."""

import torch
from torch import Tensor, fx

from dgm_infer.jit.rewriting.convolution import Convolution, padded
from dgm_infer.jit.rewriting.dependence import is_elementwise
from dgm_infer.jit.rewriting.network import Network


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether `device` multiplies in bfloat16 by instructions of its own."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    features: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    has_instructions = any(features.get(name) for name in ("avx512_bf16", "amx_bf16"))
    return has_instructions and bool(torch.backends.mkldnn.enabled)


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
