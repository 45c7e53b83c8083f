"""The functions of an SDE or an ODE, for one state and one flat vector of parameters."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.decoder import as_module
from dgm_infer.generators.priors import Priors
from dgm_infer.generators.python.numpy_functions import as_plain
from dgm_infer.generators.python.rewriting import rewritten
from dgm_infer.generators.readings import Data, current_reading
from dgm_infer.jit.torch_internals import validates_by_default
from dgm_infer.priors.maps import NormalMap, drawn_from, normal_map
from dgm_infer.sde.schemes import SCHEMES

MAX_ROUNDING = 1e-4  # The error allowed in making float32 of a first state given as numbers.


class Sizes(NamedTuple):
    """The dimensions of an SDE."""

    state: int
    initial: int  # Random inputs of the first state.
    shocks: int  # Random inputs of each step.


class Equation(nn.Module):
    """The user's functions and priors. The parameters' inputs come before the first state's.

    Args:
        dynamics: The drift and then any diffusion, under the names of the user's arguments.

    Attributes:
        names: Those of the functions of a state, with the drift's first.
        rewrites: The functions that run `rewritten`, each with whether it `writes`.
    """

    def __init__(
        self,
        dynamics: dict[str, Callable[..., Tensor]],
        observe: Callable[..., Any] | None,
        priors: Priors,
        initial: Any,
        scheme: str,
    ) -> None:
        super().__init__()
        self.priors = priors
        self.scheme = scheme
        self.guard = Guard()
        observe = observe or (lambda x, /, **_: x)
        given = dynamics | {"observe": observe}
        self.names = tuple(given)
        self.rewrites: dict[str, bool] = {}
        if callable(initial):
            given["initial"] = initial
        self.functions = nn.ModuleDict({name: as_module(each) for name, each in given.items()})
        self.to_initial: NormalMap | None = None
        if isinstance(initial, Distribution):
            self.to_initial = normal_map("initial", initial)
        elif not callable(initial):
            self.register_buffer("state", _as_state(initial))

    def call(self, name: str, theta: Tensor, *state: Tensor, data: Data | None = None) -> Any:
        """Call the user's function `name` on copies of its arguments, which it may overwrite.

        A distribution from `observe` goes to the current `Reading`, with one time's `data`.
        """
        named = self.priors.named(theta.clone())
        function: Callable[..., Any] = self.functions[name]
        if name == "observe":
            function = partial(_read, function, data or {})
        if name in self.rewrites:
            function = rewritten(function, branches=True, writes=self.rewrites[name])
        given = [x.clone() for x in state]
        return self.guard.run(function, *given, **named) if state else function(**named)

    def theta(self, inputs: Tensor) -> Tensor:
        """The flat parameters `theta`, from the first entries of `inputs` `(d,)`."""
        return self.priors.flat(inputs[: self.priors.size])

    def initial(self, theta: Tensor) -> Any:
        """The first state, or its distribution, or a map to it from standard normals."""
        if "initial" not in self.functions:
            return self.to_initial or self.state
        with _unvalidated():
            return self.call("initial", theta)

    def theta_and_state(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The flat parameters and the first state `(state,)`, from their inputs `(d,)`."""
        theta = self.theta(inputs)
        normals = inputs[self.priors.size :]
        state = initial = self.initial(theta)
        if isinstance(initial, NormalMap):
            state = initial(normals.reshape(initial.shape))
        elif isinstance(initial, Distribution):
            state = drawn_from(initial, normals.reshape(initial.batch_shape + initial.event_shape))
            if state is None:
                raise ModelError(
                    f"`initial` gives a {type(initial).__name__}, whose parameters cannot vary "
                    "here. Pass the distribution itself, or use one such as Normal or LogNormal."
                )
        return theta, _real("initial", as_plain(state)).reshape(-1).to(inputs.dtype)

    def field(self, name: str, theta: Tensor, x: Tensor, data: Data | None = None) -> Tensor:
        """One of the functions `names` at `x`. Only "observe" may be complex."""
        value = self.call(name, theta, x, data=data)
        if name == "observe" and value.is_complex():
            return value.to(x.dtype.to_complex())
        return _real(name, value).to(x.dtype)

    def step(self, x: Tensor, theta: Tensor, shocks: Tensor, root: Tensor) -> Tensor:
        """The state `(state,)` that follows `x` after a time `root²`."""
        drift, diffusion = (
            partial(self.field, name, theta) for name in (self.names[0], "diffusion")
        )
        return SCHEMES[self.scheme].step(drift, diffusion, x, shocks, root)


def _read(observe: Callable[..., Any], data: Data, x: Tensor, /, **params: Tensor) -> Any:
    value = observe(x, **params)
    return current_reading()("x", value, data, x) if isinstance(value, Distribution) else value


def _real(name: str, value: Tensor) -> Tensor:
    if value.is_complex():
        raise ModelError(
            f"`{name}` is complex, but the state must be real. Give the real and the "
            "imaginary parts as separate entries of the state."
        )
    return value


def _as_state(initial: Any) -> Tensor:
    try:
        state = initial if isinstance(initial, Tensor) else torch.tensor(initial, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ModelError(
            f"Cannot read `initial` ({error}). Pass a tensor, a distribution, or a function of "
            "the parameters that gives either."
        ) from error
    if np.ma.is_masked(initial) or not _real("initial", state).isfinite().all():
        raise ModelError("`initial` has missing or infinite values. Pass a finite state.")
    state = state.detach().clone() if state.is_floating_point() else state.float()
    if isinstance(initial, Tensor) and initial.is_floating_point():
        return state
    # Python's numbers become float32, as is usual in torch, unless that would change them.
    exact = as_numbers("initial", initial).to(state.device)
    return exact if ((exact - state).abs() > MAX_ROUNDING).any() else state


@contextmanager
def _unvalidated() -> Iterator[None]:
    """Turn off distributions' checks, which branch on values as `vmap` does not allow."""
    before = validates_by_default()
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
