"""Check the model at the posterior draws: that it explains the data, and is not random."""

import copy
from dataclasses import replace

from torch import Tensor

from dgm_infer.problems.fit import Fit, judge_fit
from dgm_infer.problems.posterior import Posterior
from dgm_infer.problems.purity import RANDOM, is_random
from dgm_infer.problems.residuals import Residuals
from dgm_infer.run.plan import Plan

JUDGED, JUDGED_WHEN_HEAVY = 64, 16  # Draws of each problem.


def criticise(plan: Plan, draws: dict[int, Tensor]) -> tuple[dict[int, Fit], list[str]]:
    """Each problem's fit, and any warnings, from its posterior `draws` `(n, d)` on the CPU."""
    target = plan.posterior
    if not target.outline.known or not draws:  # A density has no data, and no prior.
        return {}, []
    most = JUDGED_WHEN_HEAVY if target.cost.is_heavy else JUDGED
    draws = {index: each[:: max(1, len(each) // most)] for index, each in draws.items()}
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
