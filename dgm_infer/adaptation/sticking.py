"""A smaller step for a posterior with a stiff region, in which chains stick.

The mean acceptance hardly shows a region that holds a few percent of the chains, yet their long
stays there limit the effective sample size. It shows in the same chains being rejected repeatedly.
"""

import torch
from torch import Tensor

from dgm_infer.batch import by_problem

HARMLESS = 0.05  # The correlation between successive rejections that a curved valley also gives.
GAIN, MOST_WEIGHT = 9.0, 2.5  # The weight's growth with the correlation, and its limit.
MOST_ITERATIONS = 48  # The past iterations over which the correlation is measured.


def rejection_weights(acceptances: list[Tensor], problems: int) -> Tensor:
    """How many times each problem's rejections should count in tuning its step, `(problem, 1)`.

    `acceptances` are those `(problem × chain,)` of successive iterations. The weight is 1 unless
    their autocorrelation is over `HARMLESS` by more than its standard error.
    """
    rates = by_problem(torch.stack(acceptances, dim=1), problems)
    centred = rates - rates.mean(1, keepdim=True)  # The step differed between the iterations.
    products = (centred[..., 1:] * centred[..., :-1]).flatten(1)
    variance = centred.square().mean((1, 2))
    correlation = (products.mean(1) / variance).nan_to_num(0.0)
    excess = correlation - HARMLESS - max(products.shape[1], 1) ** -0.5
    return (1 + GAIN * excess).clamp(1, MOST_WEIGHT)[:, None]
