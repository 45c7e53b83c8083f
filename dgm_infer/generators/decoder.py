"""VAE decoders and GAN generators."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, Variables, as_shape, with_leading_axes
from dgm_infer.generators.outputs import AmbiguousAxis, named_outputs, with_distributions_read


class Function(nn.Module):
    """A callable that is not a module. The module that owns a bound method moves with it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        if not callable(function):
            raise ModelError(
                f"The model is a {type(function).__name__}. Pass a function or module."
            )
        owner = getattr(function, "__self__", None)
        if isinstance(owner, nn.Module):
            self.owner, self.call = owner, function
        else:
            # A lambda, so that copying this module never copies an arbitrary object.
            self.call = lambda *args, **kwargs: function(*args, **kwargs)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.call(*args, **kwargs)


def as_module(function: Callable[..., Any]) -> nn.Module:
    """`function` itself if it is a module, else a module that calls it."""
    return function if isinstance(function, nn.Module) else Function(function)


class Decoder(Generator):
    """A network from standard-normal latents `z` to data `x`, such as a VAE's decoder or a GAN.

    Its variables are `z`, `x` and any other named tensors that the network returns. Sampling works
    on a copy of the network in evaluation mode, and leaves the original unchanged.

    Args:
        module: An `nn.Module` or any other callable that takes latents `(batch, *latent_shape)`.
            It returns a tensor `(batch, ...)`, alone or in a tuple, dict or wrapper object, or it
            returns a distribution.
        latent_shape: The shape of one latent, without a batch axis.
        noise: The standard deviation of an observation about `x`, which `condition` uses by
            default. It is a number, a tensor with one for each entry, the name of an output, or a
            prior from which to infer it.

    >>> Decoder(nn.Linear(2, 5), (2,), noise=0.1).simulate(3, seed=0)["x"].shape
    torch.Size([3, 5])
    """

    _has_atoms = False  # A saturated pixel only rounds to its bound.

    def __init__(
        self,
        module: Callable[[Tensor], Any],
        latent_shape: int | Sequence[int],
        *,
        noise: float | Tensor | str | Distribution | None = None,
    ) -> None:
        self.latent_shape = as_shape("latent_shape", latent_shape)
        super().__init__(math.prod(self.latent_shape))
        self.module = as_module(module)
        self.noise = noise

    def forward(self, inputs: Tensor) -> Variables:
        latents = inputs.reshape(-1, *self.latent_shape)
        try:
            outputs = self._outputs(latents)
        except AmbiguousAxis:
            longer = self._outputs(torch.cat([latents, latents[:1]]))
            outputs = {name: value[:-1] for name, value in longer.items()}
        # `z` comes first, and an output of that name does not replace it.
        return with_leading_axes({"z": latents} | outputs | {"z": latents}, inputs)

    def _outputs(self, latents: Tensor) -> Variables:
        # A copy, because a module may begin with an in-place operation.
        returned = self.module(latents.clone())
        return named_outputs(with_distributions_read(returned, latents), len(latents))

    def _blocks(self) -> dict[str, range]:
        return {"z": range(self.input_dim)}

    def _outputs_with(self, observed: str, names: list[str]) -> tuple[str, ...]:
        return tuple(name for name in names if name == observed or name != "z")

    def _advice(self) -> str:
        for part in ("decode", "decoder", "generator"):
            if callable(getattr(self.module, part, None)):
                return f"This looks like a whole model. Pass its decoding part, `model.{part}`."
        return (
            f"Check the shapes: it was given latents `(3, *{self.latent_shape})`. A convolutional "
            "generator may need a `latent_shape` such as (100, 1, 1). Bind other arguments in a "
            "function, as in `lambda z: model(z, label.expand(len(z)))`."
        )
