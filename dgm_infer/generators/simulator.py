"""Simulators written for one draw."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, Variables, with_leading_axes
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.decoder import as_module
from dgm_infer.generators.priors import Prior, Priors
from dgm_infer.generators.python.batching import Batching
from dgm_infer.generators.python.numpy_functions import as_tensor
from dgm_infer.generators.readings import Data, current_reading
from dgm_infer.generators.unrolled import MOST_STEPS, Unrolled
from dgm_infer.jit.native.lowering import lower


class Simulator(Generator):
    """A simulator, written as a deterministic function of named random inputs.

    Its variables are the inputs and the function's outputs.

    Args:
        fn: The function, in torch operations. It is written for one draw, without a batch axis,
            and takes each input as a keyword argument. It returns a tensor or a distribution, which
            is named `x`, or a dict of those. It must draw no random numbers of its own.
        inputs: The prior of each input, by name. A prior is a shape, for standard normals of that
            shape; a distribution from torch or SciPy; or a function that takes earlier inputs by
            name and returns a torch distribution.

    >>> from torch.distributions import LogNormal
    >>> model = Simulator(lambda sd, e: sd * e, {"sd": LogNormal(0.0, 1.0), "e": (10,)})
    >>> {name: tuple(value.shape) for name, value in model.simulate(4, seed=0).items()}
    {'sd': (4,), 'e': (4, 10), 'x': (4, 10)}
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        inputs: Mapping[str, Prior],
    ) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise ModelError(
                "`inputs` must map at least one name to a shape or a distribution, "
                'as in {"rate": LogNormal(0.0, 1.0), "shocks": (50,)}.'
            )
        priors = Priors("inputs", inputs)
        super().__init__(priors.size)
        self._priors = priors
        self.fn = as_module(fn)
        self._guard = Guard()
        self._batching = Batching("The simulator")

    def forward(self, inputs: Tensor) -> Variables:
        rows = inputs.reshape(-1, self.input_dim)
        return with_leading_axes(self._variables(self._priors(rows), rows[:, 0]), inputs)

    def _variables(self, values: Variables, like: Tensor) -> Variables:
        one_draw = partial(self._guard.run, self._one_draw)
        return values | current_reading().over_draws(self._batching, one_draw, values, like)

    def _unrolled(self, predict: Callable[..., Tensor], example: Tensor) -> Unrolled | None:
        if type(self).forward is not Simulator.forward:
            return None
        priors = self._priors

        def function(flat: Tensor) -> list[Tensor]:
            return [predict(self._variables(priors.named(flat), flat[:, 0]), flat)]

        (inputs,), (outputs,), _ = lower(function, [priors.flat(example)], MOST_STEPS)
        pairs = priors.entrywise()
        largest = max(map(len, pairs.values()), default=0)
        series = [each for each in pairs.values() if 2 * len(each) > largest]
        by_time = sorted(((k + 1) / len(x), pair) for x in series for k, pair in enumerate(x))
        plain = [pair for k, x in pairs.items() if k not in priors.with_distributions for pair in x]
        noise = dict(pair for _, pair in by_time)
        others = [pair for name in priors.with_distributions for pair in pairs.get(name, [])]
        spare = {value: place for value, place in others + plain if value not in noise}
        return Unrolled(priors.flat, inputs[0], outputs[0], noise, spare, set(dict(plain)))

    def _blocks(self) -> dict[str, range]:
        return self._priors.blocks

    def _parameters_named(self) -> list[str]:
        """All but the largest inputs. If all are the same size, those that have a distribution."""
        sizes = {name: len(block) for name, block in self._blocks().items()}
        smaller = [name for name, size in sizes.items() if size < max(sizes.values())]
        return smaller or self._priors.with_distributions or list(sizes)

    def _one_draw(self, data: Data, values: Variables, like: Tensor) -> Variables:
        # Copies, so that `state += ...` in the simulator leaves the recorded inputs alone.
        given = {name: value.clone() for name, value in values.items()}
        returned: Any = self.fn(**given)
        outputs = dict(returned) if isinstance(returned, Mapping) else {"x": returned}
        for name, value in outputs.items():
            if name in given and value is not given[name]:
                raise ModelError(
                    f"{name!r} names both an input and an output of the simulator. Rename one."
                )
            if isinstance(value, Distribution):
                outputs[name] = current_reading()(name, value, data, like)
            elif isinstance(value, Real | np.ndarray | np.generic):
                outputs[name] = as_tensor(value, like)
            elif not isinstance(value, Tensor):
                raise ModelError(
                    f"The simulator returned a {type(value).__name__} as {name!r}. Return a "
                    "tensor, a distribution or a dict of those; `torch.stack` joins a list."
                )
        return {name: value for name, value in outputs.items() if name not in given}
