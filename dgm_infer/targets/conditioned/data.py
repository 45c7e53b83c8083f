"""The observations of several problems, as tables on the device."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.generators.copies.placement import Placement
from dgm_infer.targets.observation import Observation


class Data(NamedTuple):
    """Tables `(problem, m)`. A row lists exact entries, then noisy ones, then padding.

    Padding repeats the row's first entry with no weight, so it is finite wherever that is.
    """

    values: Tensor
    weight: Tensor  # 1 / noise where that is fixed and positive, else 1; 0 for padding
    columns: Tensor  # Where each entry is in the predictor's output
    near_zero: Tensor  # Whether it is compared on a logarithmic scale; see `warp`
    near_one: Tensor


def tabulate(observations: Sequence[Observation], rows: Tensor, placement: Placement) -> Data:
    """The tables for a predictor of the sorted flat `rows`."""
    width = max(len(each.rows) for each in observations)
    tables = []
    for each in observations:
        noise = torch.ones_like(each.values) if each.noise is None else each.noise
        order = (noise > 0).argsort(stable=True)
        order = torch.cat([order, order[:1].expand(width - len(order))])
        weight = 1 / noise.masked_fill(noise == 0, 1.0)[order]
        weight[len(noise) :] = 0
        tables.append((each.values[order], weight, torch.searchsorted(rows, each.rows[order])))
    values, weight, columns = (placement.put(torch.stack(t)) for t in zip(*tables, strict=True))
    plain = torch.zeros_like(values, dtype=torch.bool)
    return Data(values, weight, columns, plain, plain.clone())
