"""Flow-matching models (Lipman et al. 2023) and rectified flows (Liu, Gong & Liu 2023)."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from dgm_infer.generators.stepped.base import SteppedModel, Steps, require_shape


class EulerSteps(Steps):
    """Equal steps along the network's velocity, from time 0 to time 1."""

    def step(self, number: int, state: Tensor) -> Tensor:
        velocity = self.predicted(state, state.new_full(state.shape[:1], number / self.count))
        return state + require_shape(velocity, state) / self.count


class Flow(SteppedModel):
    """A flow-matching model, run by Euler steps from standard-normal noise `z` to data `x`.

    The prior is the distribution that these `steps` give, which only approximates the continuous
    flow, and the posterior is exact for that prior. Use the fewest steps at which `simulate` gives
    acceptable draws.

    Args:
        velocity: Called as `velocity(x, t)`, with states `(batch, *shape)` and times `(batch,)`.
            It returns velocities of the states' shape. Time runs from 0 at the noise to 1 at the
            data. For a network trained in the other direction, pass
            `lambda x, t: -network(x, 1 - t)`.
        shape: The shape of one state, with any channel axis and without a batch axis.
        steps: The number of Euler steps, of equal length. Each calls `velocity` once.
        noise: The standard deviation of an observation about `x`, which `condition` uses by
            default. It is a number, a tensor with one for each entry, the name of an output, or a
            prior from which to infer it.
        decode: A function from the final states to `x`, such as the decoder of an autoencoder in
            whose latent space the flow runs. By default `x` is the final state.

    >>> Flow(lambda x, t: 1 - x, (2,), steps=4).simulate(3, seed=0)["x"].shape
    torch.Size([3, 2])
    """

    _times_given = "times from 0 to 1 in"

    def __init__(
        self,
        velocity: Callable[[Tensor, Tensor], Any],
        shape: int | Sequence[int],
        *,
        steps: int = 8,
        noise: float | Tensor | str | Distribution | None = None,
        decode: Callable[[Tensor], Any] | None = None,
    ) -> None:
        super().__init__(EulerSteps(velocity, steps, decode), shape, noise)

    @property
    def velocity(self) -> nn.Module:
        """The velocity network. Pass it to a new `Flow` to change the number of steps."""
        return self.module.network
