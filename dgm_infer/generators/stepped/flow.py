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

    The posterior is exact for this number of `steps`, and not for the flow's own limit. Take the
    fewest at which `simulate` gives draws that you would accept as a prior.

    Args:
        velocity: From states `(batch, *shape)` and times `(batch,)` to velocities of the states'
            shape. Time runs from 0 at the noise to 1 at the data. For a network that was trained
            the other way round, pass `lambda x, t: -network(x, 1 - t)`.
        shape: That of one state.
        noise: As for `Decoder`.
        decode: From the last states to `x`, as for a flow in an autoencoder's latent space.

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
        """The network, with which to make a `Flow` of another number of steps."""
        return self.module.network
