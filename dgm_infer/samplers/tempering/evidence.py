"""Estimates of the log evidence with their errors: by annealing, or from tempered chains."""

import math

import torch
from scipy.special import stdtrit
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.batch import take
from dgm_infer.samplers.tempering.ais import first_schedule, importance_sample, spread
from dgm_infer.samplers.tempering.bridge import Bridge

# Variances of the log weights. With more, a mean of weights has too long a tail for an error bar.
AIM, ENOUGH = 0.4, 0.7
ROUNDS, MOST_GROWTH, MOST_TUNED = 4, 6.0, 10_000


def standard_error(shares: Tensor) -> Tensor:
    """Of a log mean, from each chain's relative error. Few chains widen it as Student's t does."""
    count = shares.shape[-1]
    return shares.std(-1) / count**0.5 * float(stdtrit(count - 1, 0.975)) / 1.96


def annealed_evidence(
    whole: Bridge,
    temperatures: int | None,
    chains: int,
    exact: Tensor | None,
    rng: torch.Generator,
    bar: tqdm,
) -> tuple[Tensor, Tensor]:
    """Each problem's log evidence, error, and lower and upper bound; and its weights' variance.

    Unless the `temperatures` are given, problems whose weights are uneven go again with more.
    `exact` `(problem, d)` are posterior draws, from which to run backwards for the upper bound.
    """
    schedule = first_schedule(whole, chains, rng, bar)
    count = min(schedule.first_count, temperatures or MOST_TUNED)
    run = importance_sample(whole, whole.base_draws(chains, rng), schedule.spaced(count), rng, bar)
    schedule, variances = run.schedule, spread(run.log_weights) ** 2
    rows = variances.new_empty(len(variances), 4)
    places = torch.arange(len(variances), device="cpu")
    for _ in range(1 if temperatures else ROUNDS):
        growth = float((variances[places].nanmedian() / AIM).nan_to_num(1.0).clamp(1, MOST_GROWTH))
        count = temperatures or min(math.ceil(growth * count), MOST_TUNED)
        bridge, betas = whole.for_problems(places.tolist()), schedule.spaced(count)
        run = importance_sample(bridge, bridge.base_draws(chains, rng), betas, rng, bar)
        log_weights, offset = run.log_weights, bridge.log_constant
        inside = log_weights.isfinite()
        shifted = offset + inside.double().mean(1).log()
        variances[places] = gap = spread(log_weights) ** 2
        lower = upper = log_weights.where(inside, torch.nan).nanmean(1)
        if exact is not None:
            y = bridge.base.y(exact[places.to(exact.device)]).repeat_interleave(chains, 0)
            backwards = importance_sample(bridge, y, betas.flip(1), rng, bar)
            upper = -backwards.log_weights.mean(1)
            gap = gap.maximum(upper - lower)
        error = standard_error(chains * log_weights.softmax(1))
        rows[places] = torch.stack(
            [offset + run.log_means[:, -1], error, shifted + lower, shifted + upper], 1
        )
        again = (gap > ENOUGH).nonzero()[:, 0]
        if not len(again) or count == MOST_TUNED:
            break
        variances[places[again]] = gap[again]
        places, schedule = places[again], take(run.schedule, again)
    return rows, variances
