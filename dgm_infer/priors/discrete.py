"""Discrete priors, as step functions of standard-normal inputs `u`."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from dgm_infer.priors.formulas import cdf, log_cdf
from dgm_infer.priors.tables.quadrature import Untabulable
from dgm_infer.priors.tables.quantile_table import Array

REACHES = (37.0, 12.0, 6.0)  # The largest `|u|` that a table serves: the first with few steps.
MOST_STEPS, MOST_NUMBERS = 2**17, 2**22  # For one entry, and for all.
FEW_STEPS = 32  # Up to so many are compared one by one, which can be fused.
BISECTIONS = 48
WINDOW, WIDEST = 256, 16.0  # The counts that are summed, and the largest sd that they cover.


def bernoulli(u: Tensor, probs: Tensor) -> Tensor:
    return torch.where(cdf(-u) < probs, torch.ones_like(u), 0.0)


def categorical(u: Tensor, probs: Tensor) -> Tensor:
    """The category as a float. Each tail is summed from its own end, to keep small chances."""
    below, above = probs[..., :-1].cumsum(-1), probs[..., 1:].flip(-1).cumsum(-1).flip(-1)
    u = u[..., None]
    is_past = torch.where(u < 0, cdf(u) >= below, cdf(-u) < above)
    return torch.where(is_past, torch.ones_like(u), 0.0).sum(-1)


def geometric(u: Tensor, probs: Tensor) -> Tensor:
    return (log_cdf(-u) / torch.log1p(-probs)).detach().floor()


def poisson(u: Tensor, rate: Tensor) -> Tensor:
    rate = rate.detach()
    return _count(u, rate, rate, 1.0, lambda k: rate[..., None] / (k + 1))


def binomial(u: Tensor, total_count: Tensor, probs: Tensor) -> Tensor:
    # Count the rarer outcome, whose odds are finite.
    total, is_common = total_count.detach(), probs > 0.5
    p = torch.where(is_common, 1 - probs, probs).detach()

    def ratio(k: Tensor) -> Tensor:
        return (total[..., None] - k).clamp(min=0) / (k + 1) * (p / (1 - p))[..., None]

    u = torch.where(is_common, -u, u)
    rarer = _count(u, total * p, total * p * (1 - p), 1 - 2 * p, ratio).minimum(total)
    return torch.where(is_common, total - rarer, rarer)


def _count(
    u: Tensor,
    mean: Tensor,
    variance: Tensor,
    skew: Tensor | float,
    ratio: Callable[[Tensor], Tensor],
) -> Tensor:
    """The quantile of a count, from the `ratio` of each probability's successor to itself.

    A wide one is rounded from its Cornish–Fisher expansion, in which `skew` is the third cumulant
    over the variance.
    """
    u = u.detach()
    first = (mean.round() - WINDOW // 2).clamp(min=0)
    counts = first[..., None] + torch.arange(WINDOW - 1, device=u.device, dtype=u.dtype)
    log_probs = nn.functional.pad(ratio(counts).log().cumsum(-1), (1, 0))
    narrow = first + categorical(u, log_probs.softmax(-1))
    wide = (mean + variance.sqrt() * u + skew * (u * u - 1) / 6).round().clamp(min=0)
    return torch.where(variance <= WIDEST**2, narrow, wide)


class Steps(nn.Module):
    """The `quantiles` of integers, from inputs `(n, entry)`, as a table of where each step is.

    Raises `Untabulable`. The entries have this `shape`, and `like` gives the device and dtype.
    """

    lowest: Tensor
    thresholds: Tensor
    origins: Tensor

    def __init__(
        self, quantiles: Callable[[Array], Array], shape: tuple[int, ...], like: Tensor
    ) -> None:
        super().__init__()
        size = int(np.prod(shape))
        for reach in REACHES:
            lowest, highest = quantiles(np.tile([[-reach], [reach]], size))
            if (highest - lowest).max() <= min(MOST_STEPS, MOST_NUMBERS // size):
                break
        else:
            raise Untabulable(f"spans over {min(MOST_STEPS, MOST_NUMBERS // size):,} integers")
        levels = lowest + np.arange(max(1, (highest - lowest).max()))[:, None] + 0.5
        low, width = np.full_like(levels, -reach), reach
        for _ in range(BISECTIONS):
            low, width = low + width * (quantiles(low + width) < levels), width / 2
        thresholds = np.where(levels < highest, low, 1e30).T.reshape(*shape, -1)
        self.register_buffer("lowest", torch.from_numpy(lowest.reshape(shape)).to(like))
        self.register_buffer("thresholds", torch.from_numpy(thresholds.copy()).to(like))
        origins = len(levels) * torch.arange(size, device=like.device)
        self.register_buffer("origins", origins.view(*shape, 1))

    def forward(self, u: Tensor) -> Tensor:
        u = u.detach()[..., None]
        if (count := self.thresholds.shape[-1]) <= FEW_STEPS:
            return self.lowest + torch.where(u >= self.thresholds, torch.ones_like(u), 0.0).sum(-1)
        passed = torch.zeros_like(u, dtype=torch.int64)
        for power in reversed(range(count.bit_length())):
            trial = (passed + 2**power).clamp(max=count)
            passed = trial.where(u >= self.thresholds.flatten()[self.origins + trial - 1], passed)
        return self.lowest + passed[..., 0].to(u.dtype)
