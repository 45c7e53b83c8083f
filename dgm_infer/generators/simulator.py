"""Simulators written for one draw."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, Variables, check_inputs
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.decoder import as_module
from dgm_infer.generators.priors import Priors

NOT_BATCHED = (
    "The {} cannot run on a batch of draws: {}\nDraw no random numbers inside it, use "
    "`torch.where` for an `if` on a value, build outputs with `torch.stack`, and avoid `.item()` "
    "and the `math` module on inputs."
)


class Simulator(Generator):
    """A differentiable function of named random inputs.

    Args:
        fn: `fn(**inputs)` for one draw, in torch operations. It returns a tensor, named `x`, or
            a dict of named tensors. All its randomness must come from `inputs`.
        inputs: For each name, a shape (standard normal) or a continuous distribution.

    >>> from torch.distributions import LogNormal
    >>> model = Simulator(lambda sd, e: sd * e, {"sd": LogNormal(0.0, 1.0), "e": (10,)})
    >>> {name: tuple(value.shape) for name, value in model.simulate(4, seed=0).items()}
    {'sd': (4,), 'e': (4, 10), 'x': (4, 10)}
    """

    def __init__(
        self,
        fn: Callable[..., Tensor | Mapping[str, Tensor]],
        inputs: Mapping[str, int | Sequence[int] | Distribution],
    ) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise ModelError(
                "`inputs` must map at least one name to a shape or a distribution, "
                'as in {"rate": LogNormal(0.0, 1.0), "shocks": (50,)}.'
            )
        check_inputs("inputs", inputs)
        priors = Priors("inputs", inputs)
        super().__init__(priors.size)
        self._priors = priors
        self._with_priors = [k for k, prior in inputs.items() if isinstance(prior, Distribution)]
        self.fn = as_module(fn)
        self._guard = Guard()

    def forward(self, inputs: Tensor) -> Variables:
        values = self._priors(inputs.reshape(-1, self.input_dim))
        try:
            outputs = torch.func.vmap(partial(self._guard.run, self._one_draw))(values)
        except RuntimeError as error:
            if "vmap" not in str(error):
                raise
            raise ModelError(NOT_BATCHED.format("simulator", error)) from error
        return {
            name: value.reshape(inputs.shape[:-1] + value.shape[1:])
            for name, value in (values | outputs).items()
        }

    def _blocks(self) -> dict[str, range]:
        return self._priors.blocks

    def _parameters_named(self) -> list[str]:
        """All but the largest inputs. If all are the same size, those that have a distribution."""
        sizes = {name: len(block) for name, block in self._blocks().items()}
        smaller = [name for name, size in sizes.items() if size < max(sizes.values())]
        return smaller or self._with_priors or list(sizes)

    def _one_draw(self, values: Variables) -> Variables:
        # Copies, so that `state += ...` in the simulator leaves the recorded inputs alone.
        given = {name: value.clone() for name, value in values.items()}
        returned: Any = self.fn(**given)
        outputs = dict(returned) if isinstance(returned, Mapping) else {"x": returned}
        for name, value in outputs.items():
            if not isinstance(value, Tensor):
                raise ModelError(
                    f"The simulator returned a {type(value).__name__} as {name!r}. Return a "
                    "tensor or a dict of tensors; `torch.stack` joins a list."
                )
            if name in given and value is not given[name]:
                raise ModelError(
                    f"{name!r} names both an input and an output of the simulator. Rename one."
                )
        return {name: value for name, value in outputs.items() if name not in given}
