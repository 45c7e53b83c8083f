"""The heavy-tailed error of a keypoint, and which keypoints it takes for stray or swapped."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.models.skeleton import NAMES

STRAY_SHARE = 0.03  # The prior chance that a keypoint's error is Cauchy, and not Gaussian.
STRAY_SCALE = 3.0  # The scale of that Cauchy distribution, in standard deviations of the Gaussian.
DISTRUSTED = 0.5  # The posterior chance of being stray from which the report names a keypoint.
SWAP_CHANCE = 0.01  # The prior chance of each way of exchanging left and right.
LIMBS = (("shoulder", "elbow", "wrist"), ("hip", "knee", "ankle", "toe"))
MOST_DRAWS = 8192  # The most draws that are used to find stray and swapped keypoints.


class HeavyTails:
    """The likelihood of keypoints whose x and y alternate. A keypoint strays in both at once."""

    takes_gaps = True  # A keypoint with infinite noise has a constant density.

    def __call__(self, predicted: Tensor, observed: Tensor, noise: Tensor) -> Tensor:
        return log_density(((predicted - observed) / noise).square().unflatten(-1, (-1, 2)).sum(-1))


def log_density(squares: Tensor) -> Tensor:
    """Up to a constant, that of an error whose squared length in standard deviations is given."""
    return torch.add(*_densities(squares)).log()


def _densities(squares: Tensor) -> tuple[Tensor, Tensor]:
    """Of a sound keypoint and of a stray one, each times its prior chance."""
    spread = STRAY_SCALE**2 + squares
    sound = (1 - STRAY_SHARE) * (-squares / 2).exp()
    return sound, STRAY_SHARE * STRAY_SCALE / (spread * spread.sqrt())


class Suspects(NamedTuple):
    """`distrusted` `(view, 19)` marks stray keypoints. `swaps` has each view's exchanged pairs."""

    distrusted: Tensor
    misses: Tensor  # The median distance of each keypoint from its reprojections, in pixels.
    swaps: list[tuple[int, tuple[str, ...]]]


def find_suspects(reprojected: Tensor, pixels: Tensor, noise: Tensor) -> Suspects:
    """Judge `pixels` and their sds `(view, 19, 2)` by draws `(chain, draw, view, 19, 2)`."""
    draws = reprojected.flatten(0, 1)
    draws = draws[:: math.ceil(len(draws) / MOST_DRAWS)].double()
    squares = ((draws - pixels) / noise).square().sum(-1)
    sound, stray = _densities(squares)
    distrusted = (stray / (sound + stray)).mean(0) > DISTRUSTED
    swaps = []
    for view, limb in ((view, limb) for view in range(len(pixels)) for limb in LIMBS):
        gains = {part: _gain(draws[:, view], pixels[view], noise[view], part) for part in limb}
        # Any neighbouring joints of a limb may be exchanged together.
        runs = [limb[a:b] for a in range(len(limb)) for b in range(a + 1, len(limb) + 1)]
        runs = [tuple(part for part in run if gains[part].isfinite().all()) for run in runs]
        factors = {
            run: float(torch.stack([gains[part] for part in run]).sum(0).logsumexp(0))
            for run in runs
            if any(distrusted[view, index] for part in run for index in _pair(part))
        }
        if factors and max(factors.values()) > math.log(len(draws) / SWAP_CHANCE):
            swaps.append((view, max(factors, key=factors.__getitem__)))
    return Suspects(distrusted, (draws - pixels).norm(dim=-1).median(0).values, swaps)


def _pair(part: str) -> list[int]:
    return [NAMES.index(f"{side}_{part}") for side in ("left", "right")]


def _gain(draws: Tensor, pixels: Tensor, noise: Tensor, part: str) -> Tensor:
    """Each draw's rise in log likelihood if the two keypoints of `part` change places.

    Its mean exponential is the Bayes factor for the swap. It is NaN if neither was detected.
    """
    pair = _pair(part)
    given, exchanged = (
        log_density(((draws[:, joints] - pixels[pair]) / noise[pair]).square().sum(-1))
        for joints in (pair, pair[::-1])
    )
    return (exchanged - given).nansum(1).where(pixels[pair].isfinite().any(), torch.nan)
