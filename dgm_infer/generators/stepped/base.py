"""What flows and diffusions share: a network that is called once in each of several steps."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from dgm_infer.errors import ModelError, whole_number
from dgm_infer.generators.base import as_shape
from dgm_infer.generators.copies.recomputation import run_segment
from dgm_infer.generators.decoder import Decoder, as_module
from dgm_infer.generators.outputs import named_outputs

MOST_STEPS = 10_000


class Steps(nn.Module):
    """From noise to data, by `count` calls of `step` and then one of `decode`."""

    def __init__(
        self, network: Callable[..., Any], count: int, decode: Callable[[Tensor], Any] | None
    ) -> None:
        super().__init__()
        self.count = whole_number("steps", count, 1)
        if self.count > MOST_STEPS:
            raise ModelError(f"`steps` is {count:,}, past the limit of {MOST_STEPS:,}. Try 8.")
        self.network = as_module(network)
        self.decode = None if decode is None else as_module(decode)

    def step(self, number: int, state: Tensor) -> Tensor:
        """The `state` `(batch, *shape)` after the step of this `number`, which counts from 0."""
        raise NotImplementedError

    def forward(self, state: Tensor) -> Any:
        for number in range(self.count):
            state = run_segment(partial(self.step, number), state)
        return state if self.decode is None else self.decode(state)

    def predicted(self, state: Tensor, times: Tensor) -> Tensor:
        """The network's output at `times` `(batch,)`, unwrapped."""
        # A copy, because a network may begin with an in-place operation.
        outputs = named_outputs(self.network(state.clone(), times), len(state))
        if "x" not in outputs:
            raise ModelError(
                f"The network returned {', '.join(map(repr, outputs))}. Wrap it in a function that "
                "returns the one that is meant."
            )
        return outputs["x"]


class SteppedModel(Decoder):
    """A decoder whose `module` is `Steps`."""

    module: Steps
    _times_given: str  # Describes `t` in a message.

    def __init__(
        self,
        steps: Steps,
        shape: int | Sequence[int],
        noise: float | Tensor | str | Distribution | None,
    ) -> None:
        super().__init__(steps, as_shape("shape", shape), noise=noise)

    @property
    def steps(self) -> int:
        """The number of steps from noise to data."""
        return self.module.count

    def _network_calls(self) -> int:
        return self.steps

    def _advice(self) -> str:
        return (
            f"The network was called as `network(x, t)`, with `x` of shape "
            f"{(3, *self.latent_shape)} and {self._times_given} `t` of shape (3,). Check `shape`, "
            "which includes any channel axis. Bind other arguments in a function, as in "
            "`lambda x, t: network(x, t, label.expand(len(x)))`."
        )


def require_shape(output: Tensor, state: Tensor) -> Tensor:
    """`output`, which must have the shape of `state`: broadcasting would make another model."""
    if output.shape != state.shape:
        raise ModelError(
            f"The network returned shape {tuple(output.shape)} for `x` of shape "
            f"{tuple(state.shape)}, and the two must be equal. Check `shape`, and note that `t` "
            "has shape (batch,), so it needs more axes before it can multiply `x`."
        )
    return output
