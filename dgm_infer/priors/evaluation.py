"""Read a torch distribution's own density and draws, in float64 on the CPU."""

import copy
from collections.abc import Callable
from types import MethodType
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch import distributions as dist
from torch.distributions import constraints

from dgm_infer.jit.torch_internals import finish_copy, was_given_probs
from dgm_infer.priors.integers import LARGEST_INTEGER, MAX_VALUES
from dgm_infer.priors.tables.quadrature import Untabulable
from dgm_infer.priors.tables.quantile_table import Array
from dgm_infer.priors.tables.tabulation import ScalarDensity, search_points

MAX_ENTRIES = 2**22  # The most numbers passed to one call of `log_prob`.
INTERVALS = (
    type(constraints.real), type(constraints.boolean), constraints.interval,
    constraints.half_open_interval, constraints.greater_than, constraints.greater_than_eq,
    constraints.less_than, constraints.integer_interval, type(constraints.nonnegative_integer),
)  # fmt: skip


def _converted(value: Any, convert: Callable[[Tensor], Tensor], memo: dict[int, Any]) -> Any:
    """A copy of a distribution with `convert` applied to its tensors, and without validation."""
    if id(value) in memo:
        return memo[id(value)]
    if isinstance(value, Tensor):
        return convert(value)
    if type(value) in (list, tuple):
        return type(value)(_converted(each, convert, memo) for each in value)
    if isinstance(value, MethodType) and id(value.__self__) in memo:
        return MethodType(value.__func__, memo[id(value.__self__)])
    if isinstance(value, nn.Module):
        return copy.deepcopy(value).to("cpu", torch.float64)
    if not isinstance(value, dist.Distribution | dist.Transform | constraints.Constraint):
        return value
    duplicate = memo[id(value)] = object.__new__(type(value))
    vars(duplicate).update({k: _converted(v, convert, memo) for k, v in vars(value).items()})
    finish_copy(duplicate)
    return duplicate


def with_tensors(prior: dist.Distribution, convert: Callable[[Tensor], Tensor]) -> Any:
    """A copy of `prior`, with `convert` applied to its tensors, that does not validate."""
    return _converted(prior, convert, {})


def in_float64(prior: dist.Distribution) -> dist.Distribution:
    """A copy of `prior` on the CPU in float64."""

    def widen(tensor: Tensor) -> Tensor:
        tensor = tensor.detach().cpu()
        return tensor.double() if tensor.is_floating_point() else tensor

    wide = with_tensors(prior, widen)
    if isinstance(prior, dist.Categorical) and was_given_probs(prior):
        wide.logits = wide.probs.log()  # Torch would give an impossible category a small chance.
    return wide


def typical_tensor(prior: dist.Distribution) -> Tensor:
    """A tensor with the device and dtype of the distribution's parameters."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    with_tensors(prior, note)
    return next((each for each in found if each.is_floating_point()), torch.zeros(()))


def support_of(prior: dist.Distribution) -> Any:
    """The `support` of `prior`, or `None` if it states none."""
    try:
        return prior.support
    except NotImplementedError:
        return None


def has_discrete_support(prior: dist.Distribution) -> bool:
    """Whether `prior` states a support, and that is discrete."""
    return getattr(support_of(prior), "is_discrete", False)


def bounds_of(support: Any, shape: torch.Size) -> tuple[Array, Array]:
    """The lower and the upper bound of `support` for each entry of `shape`, each `(entry,)`."""
    if isinstance(support, constraints.MixtureSameFamilyConstraint):
        return _bounds_of_mixture(support.base_constraint, shape)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    low, high = (0, 1) if isinstance(support, type(constraints.boolean)) else (-np.inf, np.inf)
    ends = getattr(support, "lower_bound", low), getattr(support, "upper_bound", high)
    lows, highs = (
        torch.as_tensor(end, dtype=torch.float64, device="cpu").detach().expand(shape).flatten()
        for end in ends
    )
    return lows.numpy(), highs.numpy()


def _bounds_of_mixture(support: Any, shape: torch.Size) -> tuple[Array, Array]:
    ends = (getattr(support, name, 0) for name in ("lower_bound", "upper_bound"))
    count = max(end.shape[-1] if isinstance(end, Tensor) and end.ndim else 1 for end in ends)
    low, high = (x.reshape(-1, count) for x in bounds_of(support, torch.Size([*shape, count])))
    return low.min(1), high.max(1)


def is_interval(support: Any) -> bool:
    """Whether `support` is an interval of reals or integers, and so given by its bounds."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return type(support) in INTERVALS


class Entries:
    """The log density of each entry of a distribution whose events are single numbers."""

    def __init__(self, prior: dist.Distribution) -> None:
        self.prior = in_float64(prior)
        self.shape = prior.batch_shape + prior.event_shape
        self.size = self.shape.numel()
        support = support_of(self.prior)
        if isinstance(prior, dist.VonMises):  # Its density is periodic, and its draws are wrapped.
            support = constraints.interval(-np.pi, np.pi)
        self.has_support = support is not None
        self.is_discrete = bool(getattr(support, "is_discrete", False))
        self.low, self.high = bounds_of(support, self.shape)

    def log_prob(self, x: Array, method: Callable[..., Tensor] | None = None) -> Array:
        """Log densities at points `(n, entry)`, by `method(prior, x)` or else `prior.log_prob`."""
        return _log_prob(self.prior, x, self.shape, method)

    def distinct(self, hints: Array) -> tuple[list[ScalarDensity], NDArray[np.intp]]:
        """The distinct densities, and which of them each entry has. `hints` is `(n, entry)`."""
        entries = zip(self.low, self.high, hints.T, strict=True)
        with np.errstate(all="ignore"):
            columns = [self._search_points(*each) for each in entries]
        if not all(map(len, columns)):
            raise Untabulable("has an empty support")
        x = np.stack([np.resize(each, max(map(len, columns))) for each in columns], axis=1)
        values = self.log_prob(x)
        keys = np.nan_to_num(np.concatenate([x, values, [self.low, self.high]]))
        _, firsts, rows = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        densities = [
            ScalarDensity(self._log_prob_of(k, x, values), self.low[k], self.high[k], hints[:, k])
            for k in firsts
        ]
        return densities, rows.reshape(self.shape)

    def _search_points(self, low: float, high: float, hints: Array) -> Array:
        if not self.is_discrete:
            return search_points(low, high, hints)
        if high - low < MAX_VALUES:
            return np.arange(low, high + 1)
        points = search_points(low - 0.5, high + 0.5, hints).round()
        return np.unique(points.clip(-LARGEST_INTEGER, LARGEST_INTEGER))

    def _log_prob_of(self, index: int, x: Array, values: Array) -> Callable[[Array], Array]:
        """One entry's log density: from its own parameters, if that gives the known `values`."""

        def pick(tensor: Tensor) -> Tensor:
            return tensor.flatten()[index] if tensor.shape == self.shape else tensor

        def alone(points: Array) -> Array:
            return _log_prob(single, points[:, None], torch.Size())[:, 0]

        def among_all(points: Array) -> Array:
            parts = []
            for chunk in _chunks(points, self.size):
                table = np.tile(x[len(x) // 2], (len(chunk), 1))
                table[:, index] = chunk
                parts.append(self.log_prob(table)[:, index])
            return np.concatenate(parts)

        single = with_tensors(self.prior, pick)
        try:
            is_same = np.allclose(alone(x[:, index]), values[:, index], 1e-12, 1e-12, True)
        except Exception:  # The entry's parameters are held in some other way.
            is_same = False
        return alone if is_same else among_all


def _chunks(x: Array, size: int) -> list[Array]:
    return np.array_split(x, 1 + len(x) * size // MAX_ENTRIES)


@torch.no_grad()
def _log_prob(
    prior: dist.Distribution, x: Array, shape: torch.Size, method: Callable[..., Any] | None = None
) -> Array:
    parts = []
    for chunk in _chunks(x, x.shape[1]):
        points = torch.tensor(chunk, device="cpu").reshape(len(chunk), *shape)
        values = prior.log_prob(points) if method is None else method(prior, points)
        if method is None and (support := support_of(prior)) and not is_interval(support):
            values = values.where(support.check(points), -torch.inf)
        parts.append(values.double().reshape(chunk.shape).numpy())
    return np.concatenate(parts)


def seeded_draws(sample: Callable[[torch.Size], Tensor], count: int) -> Array:
    """Draws `(count, entry)` from a fixed seed, with torch's random state left as it was."""
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(0)
        return sample(torch.Size([count])).cpu().double().reshape(count, -1).numpy()
