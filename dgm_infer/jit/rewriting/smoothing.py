"""Round off the kinks of a network's ReLUs, for a force that a leapfrog step can follow closely.

Unlike the other passes, this changes the function. It is never used for an accept step.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx

from dgm_infer.jit.rewriting.network import Network, name_of

LEAKY_SLOPE = 0.01  # Torch's default.


def kinks_of(network: Network) -> list[fx.Node]:
    """The network's ReLUs and leaky ReLUs, in order."""
    return [node for node in network.graph.nodes if name_of(node) in ("relu", "leaky_relu")]


@torch.no_grad()
def travel_at_kinks(network: Network, inputs: Tensor, moved: Tensor) -> list[float]:
    """For each ReLU, how far its arguments typically go when `inputs` change to `moved`."""
    sources = [node.all_input_nodes[0] for node in kinks_of(network)]
    travel: dict[fx.Node, Tensor] = {}

    def note(node: fx.Node, value: Any) -> None:
        if node in sources:
            before, after = value.reshape(len(inputs), 2, -1).unbind(1)
            travel[node] = (after - before).square().mean(1).nanmedian().sqrt()

    pairs = torch.stack([inputs, moved], dim=1).flatten(0, 1)
    network(pairs, visit=note)
    return torch.stack([travel[each] for each in sources]).tolist() if sources else []


def smooth(network: Network, widths: Sequence[float]) -> None:
    """Join each ReLU's two lines by a parabola, within its width of zero."""
    for node, width in zip(kinks_of(network), widths, strict=True):
        if width > 0:
            default = LEAKY_SLOPE if name_of(node) == "leaky_relu" else 0.0
            source, slope = (*node.args, default)[:2]
            node.target, node.args = _SmoothRelu.apply, (source, width, slope)


class _SmoothRelu(torch.autograd.Function):
    """Its derivative is written out, since autograd's would take several more passes."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, width: float, slope: float) -> Tensor:
        ramp = torch.add(inputs.new_full((), 0.5), inputs, alpha=0.5 / width).clamp(0, 1)
        value = inputs.maximum(inputs.new_zeros(()).addcmul(ramp, ramp, value=width))
        if slope:
            value, ramp = value.lerp(inputs, slope), slope + (1 - slope) * ramp
        context.save_for_backward(ramp)
        return value

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient * context.saved_tensors[0], None, None
