"""The separate modes among a run's draws, and their weights with an error."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from dgm_infer.modes.clusters import find_cuts, labels_by
from dgm_infer.results.summary import as_real, label_of

# What is clustered: one draw in so many, within these limits, and some entries of each variable.
THINNING, FEWEST_POINTS, MOST_POINTS, MOST_ENTRIES = 12, 1024, 4096, 128
SHOWN = 3  # The entries by which a mode is described.


@dataclass(frozen=True, eq=False)
class Mode:
    """A part of the posterior that is separated from the rest by a region with almost no draws.

    Attributes:
        weight: The fraction of the draws that lie in this mode.
        stderr: The standard error of `weight`. `weight ± 1.96 stderr` is a 95% interval.
        contains: Whether each draw lies in this mode, `(chain, draw)`.
    """

    weight: float
    stderr: float
    contains: Tensor = field(repr=False)
    _place: str = field(default="", repr=False)
    _is_by_chance: bool = field(default=False, repr=False)

    def __str__(self) -> str:
        return f"weight {self.weight:.3f} ± {self.stderr:.3f}{self._place}"


def modes_among(
    variables: Mapping[str, Tensor],
    start_errors: Sequence[float] = (),
    inputs: Tensor | None = None,
) -> list[Mode]:
    """The modes of `variables`, each `(chain, draw, ...)`, with the heaviest first.

    Args:
        start_errors: The standard errors of the mode weights by which the chains were initialised.
        inputs: What the variables are functions of, if that was kept. A gap that only a function
            makes, as where an angle wraps round, is then not taken for a valley.
    """
    beneath = None if inputs is None else _labels(_continuous_entries({"inputs": inputs})[1])
    names, points = _continuous_entries(variables)
    is_same = inputs is not None and torch.equal(points, inputs)
    labels = beneath if beneath is not None and is_same else _labels(points)
    if beneath is not None and beneath.any():
        usual = [labels[beneath == k].mode().values for k in range(int(beneath.max()) + 1)]
        labels = torch.stack(usual)[beneath]
    elif beneath is not None and (labels.diff(dim=1) != 0).any(1).double().mean() > 0.5:
        labels = beneath
    if labels.min() == labels.max():
        return [Mode(1.0, 0.0, torch.ones_like(labels, dtype=torch.bool))]
    masks = sorted((labels == k for k in labels.unique()), key=lambda x: -int(x.sum()))
    size = points.shape[2]
    means, sds = (
        torch.stack([f(points[x], dim=0) for x in masks]) for f in (torch.mean, torch.std)
    )
    shown = (
        (means.std(0) / sds.mean(0)).nan_to_num(0.0).topk(min(SHOWN, size)).indices.sort().values
    )
    is_known = len(masks) <= len(start_errors) and not any(map(math.isnan, start_errors))
    start_error = None
    if is_known:  # One of these modes may be several of the start's.
        largest = sorted(start_errors)[len(masks) - 1 :]
        start_error = math.hypot(*largest)
    places = (", ".join(f"{names[k]} ≈ {mean[k]:.3g}" for k in shown) for mean in means)
    return [_weighed(*pair, start_error) for pair in zip(masks, places, strict=True)]


def _labels(points: Tensor) -> Tensor:
    """The cluster of each of `points` `(chain, draw, k)`."""
    chains, draws, size = points.shape
    total = chains * draws
    count = min(max(total // THINNING, FEWEST_POINTS), MOST_POINTS, total)
    rows = np.linspace(0, total - 1, count).astype(int)
    values = points.numpy()

    def has_two_chains(members: np.ndarray) -> bool:  # One chain's excursion is no mode.
        return chains == 1 or bool(np.ptp(rows[members] // draws))

    some = values[np.divmod(rows, draws)].astype(float)
    return torch.from_numpy(labels_by(find_cuts(some, has_two_chains) if size else [], values))


def _weighed(contains: Tensor, place: str, start_error: float | None) -> Mode:
    """A mode's weight. Its error is from the chains' spread, or `start_error` if none cross."""
    chains = len(contains)
    parts = contains if chains > 1 else contains[:, : contains.shape[1] // 4 * 4].view(4, -1)
    shares, weight = parts.double().mean(1), float(contains.double().mean())
    spread = weight * (1 - weight)
    persistence = min(float(shares.var(correction=0)) / spread, 1.0)
    variance = max(float(shares.var()) / len(parts), spread / contains.numel())
    if start_error is None:  # As much again, for the particles that the chains were drawn from.
        variance += persistence**2 * spread / chains
    else:
        variance = (1 - persistence) * variance
        variance += persistence**2 * (start_error**2 + 1 / (6 * chains**2))
    is_by_chance = start_error is None and persistence > 0.5
    return Mode(weight, math.sqrt(variance), contains, f", at {place}", is_by_chance)


def _continuous_entries(variables: Mapping[str, Tensor]) -> tuple[list[str], Tensor]:
    """The names and the draws `(chain, draw, k)` of entries that take many values."""
    names, columns = [], []
    for name, draws in as_real(variables).items():
        flat = draws.reshape(*draws.shape[:2], -1)
        places = torch.arange(0, flat.shape[2], 1 + flat.shape[2] // MOST_ENTRIES, device="cpu")
        some = flat[:, :: 1 + flat.shape[1] // 32, places].flatten(0, 1)[:1024].double()
        distinct = (some.sort(0).values.diff(dim=0) > 0).sum(0)
        places = places[(distinct > len(some) // 4) & some.isfinite().all(0)]
        names += [label_of(name, place, draws.shape[2:]) for place in places.tolist()]
        columns.append(flat if len(places) == flat.shape[2] else flat[..., places])
    return names, torch.cat(columns, dim=-1) if len(columns) > 1 else columns[0]
