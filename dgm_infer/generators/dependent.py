"""A prior that is a function of earlier inputs."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as dist

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Variables, within_limit
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import CPU, Placement, working_copy
from dgm_infer.generators.decoder import Function, as_module
from dgm_infer.generators.python.batching import Batching
from dgm_infer.generators.python.rewriting import rewritten
from dgm_infer.priors import varying
from dgm_infer.priors.evaluation import has_discrete_support
from dgm_infer.priors.maps import require_unchanged
from dgm_infer.priors.overrides import described, without_independent
from dgm_infer.priors.tables.surfaces import beta_surface, gamma_surface

SURFACES = {"gamma": gamma_surface, "beta": beta_surface}


class DependentPrior(nn.Module):
    """Maps inputs `(..., *shape)` to a draw of what `function` gives for the earlier values.

    Args:
        earlier: One draw of each earlier input, on the CPU, on which `function` is tried.

    Attributes:
        example: One value. A category is a float.
    """

    def __init__(self, name: str, function: Callable[..., Any], earlier: Variables) -> None:
        super().__init__()
        self._parents = _parents(name, function, list(earlier))
        self.function, self._guard = as_module(function), Guard()
        self._batching = Batching(f"The prior of {name!r}")
        home = Placement(CPU, torch.float32)
        trial = rewritten(working_copy(self.function, home))
        found: list[Any] = []

        def call(_: Tensor) -> None:
            self._read(name, trial(**{k: earlier[k].clone() for k in self._parents}), found)

        try:
            Placed[None](Function(call), home, torch.zeros(1, device=CPU))
        except ModelError:
            raise
        except Exception as error:
            shapes = {k: tuple(earlier[k].shape) for k in self._parents}
            raise ModelError(
                f"The prior of {name!r} failed with {type(error).__name__}: {error}\nIt is given "
                f"one draw of each earlier input that it names, of shapes {shapes}."
            ) from error
        prior, self.example = found[0], found[1].as_subclass(Tensor).detach()
        for each in varying.read_as_torch_classes(prior):
            require_unchanged(name, each)
        self.is_categorical = is_categorical(prior)
        self.is_discrete = has_discrete_support(prior)

    def _read(self, name: str, prior: object, found: list[Any]) -> None:
        """Set `shape` and the surfaces, and put `prior` and a draw in `found`, if that is empty."""
        if found:
            return
        if not isinstance(prior, dist.Distribution):
            raise ModelError(
                f"The prior of {name!r} returned a {type(prior).__name__}. Return a distribution "
                "from `torch.distributions`. What follows from other inputs with no randomness of "
                "its own belongs in the model's function."
            )
        if (shape := varying.input_shape(prior)) is None:
            raise ModelError(
                f"The prior of {name!r} gives {described(prior)}, whose parameters cannot vary. "
                "Give that class an `icdf` in torch operations, or pass the distribution itself "
                "and shift or scale its draws in the model's function."
            )
        within_limit(torch.Size(shape).numel())
        self.shape = shape

        def surface(kind: str) -> Tensor:
            table = torch.from_numpy(SURFACES[kind]()).float()
            self.register_buffer(kind, table, persistent=False)
            return table

        found += [prior, varying.drawn(prior, torch.full(shape, 0.1, device=CPU), surface)]

    def forward(self, u: Tensor, earlier: Variables) -> Tensor:
        leading = u.shape[: u.ndim - len(self.shape)]
        parents = {k: earlier[k] for k in self._parents}
        rows = {k: x.reshape(-1, *x.shape[len(leading) :]) for k, x in parents.items()}
        one_draw = partial(self._guard.run, self._one_draw)
        values = self._batching(one_draw, u.reshape(-1, *self.shape), rows)
        return values.reshape(leading + values.shape[1:])

    def _one_draw(self, u: Tensor, parents: Variables) -> Tensor:
        prior = self.function(**{name: value.clone() for name, value in parents.items()})
        return varying.drawn(prior, u, self.get_buffer).to(u.dtype)


def is_categorical(prior: object) -> bool:
    """Whether the draws of `prior` are categories."""
    return isinstance(without_independent(prior), dist.Categorical)


def _parents(name: str, function: Callable[..., Any], earlier: list[str]) -> list[str]:
    """Those of the `earlier` inputs that `function` takes."""
    signature = inspect.signature(getattr(function, "forward", function)).parameters.values()
    named = [x for x in signature if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    if unknown := [x.name for x in named if x.name not in earlier and x.default is x.empty]:
        choices = f"Those are {', '.join(map(repr, earlier))}" if earlier else "There is none"
        raise ModelError(
            f"The prior of {name!r} takes {unknown[0]!r}, which is not an earlier input. "
            f"{choices}. List {unknown[0]!r} before {name!r}, or pass a distribution with its "
            "parameters."
        )
    if any(x.kind is x.VAR_KEYWORD for x in signature):
        return earlier
    return [x.name for x in named if x.name in earlier]
