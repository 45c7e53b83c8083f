"""Try an SDE's functions once, to learn their sizes and to refuse what cannot be integrated."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.func import jacrev, vmap

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import probe_inputs
from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import placement_of, tensors_of, working_copy
from dgm_infer.generators.simulator import NOT_BATCHED
from dgm_infer.priors.maps import NormalMap, require_unchanged
from dgm_infer.sde.equation import Equation
from dgm_infer.sde.schemes import SCHEMES, noise_products

TRIAL_DRAWS = 8


class Sizes(NamedTuple):
    """The dimensions of an SDE."""

    state: int
    initial: int  # Random inputs of the first state.
    shocks: int  # Random inputs of each step.
    observed: tuple[int, ...]  # The shape of one observation.


def sizes_of(equation: Equation) -> Sizes:
    """Find the dimensions of `equation`, or raise a `ModelError` naming the function at fault."""
    placement = placement_of(tensors_of(equation))
    with derivatives_enabled():
        trial = _Trial(working_copy(equation, placement))
        inputs = probe_inputs(TRIAL_DRAWS, equation.priors.size, placement)
        sizes = Placed[Sizes](trial, placement, inputs).example_output
    for initial in trial.initials:  # Outside the trial, which would narrow float64 to its dtype.
        require_unchanged("initial", initial)
    return sizes


class _Trial(nn.Module):
    def __init__(self, equation: Equation) -> None:
        super().__init__()
        self.equation = equation
        self.initials: list[Distribution] = []  # What a function `initial` gave.

    def forward(self, inputs: Tensor) -> Sizes:
        equation = self.equation
        theta = equation.values(inputs[0])
        size, is_random = _initial_size(_call_or_explain("initial", equation.initial, theta))
        initial_inputs = size if is_random else 0
        shifts = probe_inputs(TRIAL_DRAWS, size, placement_of([inputs]))
        inputs = torch.cat([inputs, shifts[:, :initial_inputs]], dim=1)
        thetas, states = _call_or_explain("initial", vmap(equation.begin), inputs)
        initials = [_call_or_explain("initial", equation.initial, each) for each in thetas]
        self.initials = [each for each in initials if isinstance(each, Distribution)]
        states = states + 0.1 * shifts.flip(0).abs() * (1 + states.abs())
        shapes = {}
        for name in ("drift", "diffusion", "observe"):
            value = _call_or_explain(name, partial(equation.call, name), thetas[0], states[0])
            if not isinstance(value, Tensor):
                raise ModelError(
                    f"`{name}` returned a {type(value).__name__}. Return a tensor; `torch.stack` "
                    "joins a list."
                )
            shapes[name] = tuple(value.shape)
        _check_shapes(size, shapes["drift"], shapes["diffusion"])
        for name in shapes:
            _call_or_explain(name, vmap(partial(equation.field, name)), thetas, states)
        _check_scheme(equation, thetas, states)
        shocks = shapes["diffusion"][1] * SCHEMES[equation.scheme].shocks
        return Sizes(size, initial_inputs, shocks, shapes["observe"])


def _call_or_explain(name: str, function: Callable[..., Any], *arguments: Tensor) -> Any:
    try:
        return function(*arguments)
    except ModelError:
        raise
    except Exception as error:
        if "vmap" in str(error) or "data pointer" in str(error):
            raise ModelError(NOT_BATCHED.format(f"function `{name}`", error)) from error
        given = "" if name == "initial" else "one state, and "
        raise ModelError(
            f"`{name}` failed with {type(error).__name__}: {error}\nIt is given {given}every "
            "parameter by name; `**_` takes those that it does not use."
        ) from error


def _initial_size(initial: Any) -> tuple[int, bool]:
    """The size of the state, and whether the first one is random."""
    if isinstance(initial, Distribution):
        shape = tuple(initial.batch_shape + initial.event_shape)
    elif isinstance(initial, Tensor | NormalMap):
        shape = tuple(initial.shape)
    else:
        raise ModelError(
            f"`initial` returned a {type(initial).__name__}. Return a tensor or a distribution."
        )
    if len(shape) > 1 or 0 in shape:
        raise ModelError(f"`initial` has shape {shape}. A state is a vector, `(state,)`.")
    return math.prod(shape), not isinstance(initial, Tensor)


def _check_shapes(size: int, drift: tuple[int, ...], diffusion: tuple[int, ...]) -> None:
    if drift != (size,):
        raise ModelError(
            f"`drift` returned shape {drift}, but `initial` makes the state ({size},). Return one "
            "rate for each entry of the state."
        )
    if len(diffusion) != 2 or diffusion[0] != size or not diffusion[1]:
        raise ModelError(
            f"`diffusion` returned shape {diffusion}. Return a matrix ({size}, noise), with a "
            "column for each Wiener process: `torch.diag(sd)` for independent ones, or "
            "`sd.reshape(-1, 1)` for one that drives them all."
        )


def _check_scheme(equation: Equation, thetas: Tensor, states: Tensor) -> None:
    def of_diffusion(function: Callable[..., Tensor]) -> Tensor:
        one = vmap(lambda theta, x: function(partial(equation.field, "diffusion", theta), x))
        return _call_or_explain("diffusion", one, thetas, states).nan_to_num(0.0, 0.0, 0.0)

    if equation.scheme == "taylor1.5" and of_diffusion(lambda f, x: jacrev(f)(x)).any():
        raise ModelError(
            "The scheme 'taylor1.5' is for additive noise, but `diffusion` depends on the state. "
            "Use 'milstein' or 'euler'."
        )
    if equation.scheme == "milstein":
        terms = of_diffusion(noise_products)
        if ((terms - terms.mT).abs() > 1e-4 * terms.abs().amax((2, 3), keepdim=True)).any():
            raise ModelError(
                "The scheme 'milstein' is for commutative noise, but the columns of `diffusion` "
                "do not commute, so its order would be no higher than Euler's. Use 'euler'."
            )
