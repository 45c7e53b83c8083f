"""Cut a decoder's last linear layer down to the observed outputs."""

import copy

import torch
from torch import Tensor, fx, nn

ELEMENTWISE = {"sigmoid", "tanh", "softplus", "relu", "silu", "gelu", "elu", "exp", "identity"}
RESHAPING = {"view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "contiguous"}


def pruned(module: nn.Module, rows: Tensor, latents: Tensor) -> nn.Module | None:
    """A module that computes `module(latents).flatten(1)[:, rows]` and no other output.

    This needs a `Linear` followed only by activations and reshapes. The result is compared with
    `module` on `latents`, and is `None` if it differs or cannot be made.
    """
    try:
        with torch.no_grad():
            expected = module(latents.clone()).flatten(1)[:, rows]
            # Tracing stores constants on the root that it is given.
            short = _cut(fx.symbolic_trace(copy.copy(module)), rows)
            if short is None:
                return None
            found = short(latents.clone())
    except Exception:  # Tracing fails in many ways, and the whole module always works.
        return None
    agrees = found.shape == expected.shape and torch.allclose(found, expected, 1e-4, 1e-6)
    return short if agrees else None


def _cut(traced: fx.GraphModule, rows: Tensor) -> nn.Module | None:
    output = traced.graph.output_node()
    node = output
    for _ in range(len(traced.graph.nodes)):
        source = node.args[0]
        if not isinstance(source, fx.Node):
            return None
        layer = traced.get_submodule(str(source.target)) if source.op == "call_module" else None
        if type(layer) is nn.Linear:
            traced.add_submodule("observed_rows", _keep_rows(layer, rows))
            source.target = "observed_rows"
            traced.graph.eliminate_dead_code()
            traced.recompile()
            return traced
        target = source.target if layer is None else type(layer)
        name = getattr(target, "__name__", str(target)).lower()
        if name in RESHAPING:
            node.update_arg(0, source.args[0])
        elif name in ELEMENTWISE:
            node = source
        else:
            return None
    return None


def _keep_rows(layer: nn.Linear, rows: Tensor) -> nn.Linear:
    short = nn.Linear(layer.in_features, len(rows), layer.bias is not None, device="meta")
    short.load_state_dict({k: v[rows] for k, v in layer.state_dict().items()}, assign=True)
    return short.requires_grad_(False)
