"""Try an SDE's functions, to learn their sizes and to refuse what cannot be integrated.

They are tried at single states, since whole paths may overflow where blocks do not.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.func import jacrev, vmap

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import probe_inputs
from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import placement_of, tensors_of, working_copy
from dgm_infer.generators.python.rewriting import TooManyPaths
from dgm_infer.priors.maps import NormalMap, require_unchanged
from dgm_infer.probing.faults import RANDOM, is_random, mend_nan_gradients
from dgm_infer.sde.equation import Equation, Sizes
from dgm_infer.sde.paths import paths_of
from dgm_infer.sde.schemes import SCHEMES, noise_products
from dgm_infer.targets.conditioned.posterior import Posterior

TRIAL_DRAWS, PROBES = 8, 96  # States at which to try an SDE: when it is made, and before sampling.
SCALES = (0.1, 1.0, 10.0)  # Of the probes' moves from the first state, in units of 1 plus its size.
NOT_BATCHED = (
    "The function `{}` cannot run on a batch of draws: {}\nDraw no random numbers inside it, give "
    "each loop a fixed length, and use torch's functions in place of `math`, `float`, `.item()` "
    "and `numpy.array`."
)


def sizes_of(equation: Equation) -> Sizes:
    """Find the dimensions of `equation` and its `rewrites`, or name the function at fault."""
    placement = placement_of(tensors_of(equation))
    with derivatives_enabled():
        trial = _Trial(working_copy(equation, placement))
        inputs = probe_inputs(TRIAL_DRAWS, equation.priors.size, placement)
        sizes = Placed[Sizes](trial, placement, inputs).example_output
    equation.rewrites = trial.equation.rewrites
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
        theta = equation.theta(inputs[0])
        size, varies = _initial_size(_call_or_explain("initial", equation.initial, theta))
        initial_inputs = size if varies else 0
        shifts = probe_inputs(TRIAL_DRAWS, size, placement_of([inputs]))
        inputs = torch.cat([inputs, shifts[:, :initial_inputs]], dim=1)
        thetas, states = _batched(equation, "initial", equation.theta_and_state, inputs)
        initials = [_call_or_explain("initial", equation.initial, each) for each in thetas]
        self.initials = [each for each in initials if isinstance(each, Distribution)]
        states = states + 0.1 * shifts.flip(0).abs() * (1 + states.abs())
        shapes = {}
        for name in equation.names:
            value = _call_or_explain(name, partial(equation.call, name), thetas[0], states[0])
            if not isinstance(value, Tensor):
                raise ModelError(
                    f"`{name}` returned a {type(value).__name__}. Return a tensor; `torch.stack` "
                    "joins a list."
                )
            shapes[name] = tuple(value.shape)
        _check_shapes(size, shapes)
        for name in shapes:
            _batched(equation, name, partial(equation.field, name), thetas, states)
        _check_scheme(equation, thetas, states)
        shocks = shapes.get("diffusion", (size, 0))[1] * SCHEMES[equation.scheme].shocks
        return Sizes(size, initial_inputs, shocks)


def _batched(equation: Equation, name: str, function: Callable[..., Any], *rows: Tensor) -> Any:
    """`function` of each of `rows`, with the user's function `name` rewritten if it needs that."""
    with suppress(Exception):
        return vmap(function)(*rows)
    for writes in (False, True):
        equation.rewrites[name] = writes
        with suppress(Exception):
            return vmap(function)(*rows)
    return _call_or_explain(name, vmap(function), *rows)


def _call_or_explain(name: str, function: Callable[..., Any], *arguments: Tensor) -> Any:
    try:
        return function(*arguments)
    except ModelError:
        raise
    except Exception as error:
        if isinstance(error, TooManyPaths) or "vmap" in str(error) or "data pointer" in str(error):
            raise ModelError(NOT_BATCHED.format(name, error)) from error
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


def _check_shapes(size: int, shapes: dict[str, tuple[int, ...]]) -> None:
    name, drift = next(iter(shapes.items()))
    diffusion = shapes.get("diffusion", (size, 1))
    if drift != (size,):
        raise ModelError(
            f"`{name}` returned shape {drift}, but `initial` makes the state ({size},). Return one "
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


def probe_equation(posterior: Posterior) -> None:
    """Refuse functions that are random, and mend derivatives that are NaN at finite values."""
    model: Any = posterior.model
    paths = paths_of(model.module.generator)[0]
    equation = paths.equation
    inputs = probe_inputs(PROBES, paths.shared + paths.sizes.state, posterior.placement)
    scales = inputs.new_tensor(SCALES).repeat(PROBES // len(SCALES))[:, None]
    inputs[:, paths.shared :] *= scales

    def fields(row: Tensor) -> Tensor:
        theta, first = equation.theta_and_state(row[: paths.shared])
        state = first + row[paths.shared :] * (1 + first.abs())
        values = [equation.field(name, theta, state) for name in equation.names]
        return torch.cat([each.real.reshape(-1) for each in values])

    function = vmap(model.running(fields))
    try:
        random = is_random(function, inputs)
    except Exception:  # These states may be ones that no path reaches.
        return
    if random:
        raise ModelError(RANDOM.format("A function of the SDE"))
    mend_nan_gradients(function, inputs, [model])
