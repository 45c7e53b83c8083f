"""VAE decoders and GAN generators."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, Variables, as_shape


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
    """A network from standard-normal latents `z` to data `x`.

    Args:
        module: Any callable from latents `(batch, *latent_shape)` to a tensor `(batch, ...)`.
        latent_shape: The shape of one latent.
        noise: The standard deviation of observations about `x`; the default for `condition`.

    >>> Decoder(nn.Linear(2, 5), (2,), noise=0.1).simulate(3, seed=0)["x"].shape
    torch.Size([3, 5])
    """

    def __init__(
        self,
        module: Callable[[Tensor], Tensor],
        latent_shape: int | Sequence[int],
        *,
        noise: float | Tensor | None = None,
    ) -> None:
        self.latent_shape = as_shape("latent_shape", latent_shape)
        super().__init__(math.prod(self.latent_shape))
        self.module = as_module(module)
        self.noise = noise

    def forward(self, inputs: Tensor) -> Variables:
        batch = inputs.shape[:-1]
        latents = inputs.reshape(-1, *self.latent_shape)
        # A copy, because a module may begin with an in-place operation.
        outputs = self.module(latents.clone())
        if not isinstance(outputs, torch.Tensor) or outputs.shape[:1] != latents.shape[:1]:
            found = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
            raise ModelError(
                f"The decoder returned {found} for {len(latents)} latents. It must return one "
                "tensor with a row for each: wrap it, as in `lambda z: model(z)[0]`."
            )
        return {
            "z": latents.reshape(batch + self.latent_shape),
            "x": outputs.reshape(batch + outputs.shape[1:]),
        }
