"""Check the model at the posterior draws: that it explains the data, and is not random."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from dgm_infer.batch import take
from dgm_infer.generators.guard import reporting_factorisations
from dgm_infer.problems.energies import Energies
from dgm_infer.problems.fit import Fit, judge_fit
from dgm_infer.problems.posterior import Posterior
from dgm_infer.problems.purity import RANDOM, is_random
from dgm_infer.problems.residuals import Residuals
from dgm_infer.run.plan import Plan

JUDGED, JUDGED_WHEN_HEAVY = 64, 16  # Draws of each problem.
WIDER = 1.5  # Than the posterior, to reach past a wall that bounds it.


def criticise(plan: Plan, draws: dict[int, Tensor]) -> tuple[dict[int, Fit], list[str]]:
    """Each problem's fit, and any warnings, from its posterior `draws` `(n, d)` on the CPU."""
    target = plan.posterior
    most = JUDGED_WHEN_HEAVY if target.cost.is_heavy else JUDGED
    draws = {index: each[:: max(1, len(each) // most)] for index, each in draws.items()}
    if any(guard.factorises for guard in target.guards):
        _look_for_failed_factorisations(target, draws)
    if not target.outline.known or not draws:  # A density has no data, and no prior.
        return {}, []
    if not isinstance(target, Posterior):
        return {k: judge_fit(each, target.generator._blocks()) for k, each in draws.items()}, []
    decoding = target
    if plan.decoder is not target.generator:
        predictor = copy.copy(target.problem.predictor)
        predictor._modules = predictor._modules | {"generator": plan.decoder}
        decoding = Posterior(replace(target.problem, predictor=predictor), target.placement)
    residuals = Residuals(target, decoding)
    fits = {index: residuals.fit(index, each) for index, each in draws.items()}
    # The probe saw only prior draws, and the posterior may lie on another branch of the model.
    index, points = next(iter(draws.items()))
    points = target.placement.put(points[: max(2, min(8, target.chunk))])
    one = decoding.only([index])
    is_impure = is_random(lambda x: one.predict(x)["mean"], points) or (
        one.likelihood is not None and is_random(one.misfit, points)
    )
    where = "These draws are wrong. Where the posterior lies, the model"
    return fits, [RANDOM.format(where)] if is_impure else []


def _look_for_failed_factorisations(target: Energies, draws: dict[int, Tensor]) -> None:
    """Have `target.doubts` report a factorisation that fails just beyond the posterior's draws.

    In a run that is only NaN, and so would cut off a part of the posterior without a word.
    """
    with reporting_factorisations(target.guards):
        for index, points in draws.items():
            place = target.indices.index(index)
            one = target.given(*take(tuple(target.data), slice(place, place + 1)))
            inputs = points[:, : target.input_dim]
            shifts = WIDER * (inputs - inputs.mean(0))
            wider = inputs.mean(0) + torch.cat([shifts, -shifts])
            one.evaluate(type(one).misfit, target.placement.put(wider))
