"""Check the model at the posterior draws: its fit, and faults that prior draws did not show."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from dgm_infer.batch import take
from dgm_infer.generators.copies.guard import reporting_factorisations
from dgm_infer.inference.plan import Plan
from dgm_infer.probing.differentiation import Derivatives, plain_attention
from dgm_infer.probing.nan_gradients import count_nan_derivatives
from dgm_infer.probing.purity import RANDOM, is_random
from dgm_infer.targets.base import Target
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.conditioned.residuals import Residuals
from dgm_infer.targets.fit import Fit, judge_fit

JUDGED, JUDGED_WHEN_HEAVY = 64, 16  # Draws of each problem.
WIDER = 1.5  # Than the posterior, to reach past a wall that bounds it.
NAN_JACOBIAN = (
    "Beside the draws, the model is finite but its Jacobian is NaN. ConstrainedHMC cannot enter "
    "there, so a part of the posterior may be missing. Look for a root or a logarithm in an unused "
    "branch, or a custom `backward`; or give a positive `noise` and use `HMC()`."
)


def criticise(plan: Plan, draws: dict[int, Tensor]) -> tuple[dict[int, Fit], list[str]]:
    """Each problem's fit, and any warnings, from its posterior `draws` `(n, d)` on the CPU."""
    target = plan.posterior
    most = JUDGED_WHEN_HEAVY if target.cost.is_heavy else JUDGED
    draws = {index: each[:: max(1, len(each) // most)] for index, each in draws.items()}
    if any(guard.factorises for guard in target.guards):
        _look_for_failed_factorisations(target, draws)
    if not target.metadata.known or not draws:  # A density has no data, and no prior.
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
    one, doubts = decoding.only([index]), []
    some = target.placement.put(points[: max(2, min(8, target.chunk))])
    if is_random(lambda x: one.predict(x)["mean"], some) or (
        one.likelihood is not None and is_random(one.neg_log_likelihood, some)
    ):
        doubts.append(RANDOM.format("These draws are wrong. Where the posterior lies, the model"))
    if plan.derivatives is not None and _has_nan_jacobians(one, plan.derivatives, points):
        doubts.append(NAN_JACOBIAN)
    return fits, doubts


def _just_beyond(target: Target, draws: Tensor) -> Tensor:
    """Inputs that are spread more widely than `draws`, on both sides of their mean."""
    inputs = draws[:, : target.input_dim]
    shifts = WIDER * (inputs - inputs.mean(0))
    return target.placement.put(inputs.mean(0) + torch.stack([shifts, -shifts], 1).flatten(0, 1))


def _look_for_failed_factorisations(target: Target, draws: dict[int, Tensor]) -> None:
    """Have `target.doubts` report a factorisation that fails just beyond the posterior's draws.

    In a run that is only NaN, and so would cut off a part of the posterior without a word.
    """
    with reporting_factorisations(target.guards):
        for index, points in draws.items():
            place = target.indices.index(index)
            one = target.given(*take(tuple(target.data), slice(place, place + 1)))
            one.evaluate(type(one).neg_log_likelihood, _just_beyond(target, points))


@torch.no_grad()
def _has_nan_jacobians(one: Posterior, derivatives: Derivatives, draws: Tensor) -> bool:
    """Whether the model is finite, and its Jacobian NaN, just beyond the posterior's draws."""
    points = _just_beyond(one, draws)[: derivatives.chunk]
    seeds = derivatives.structure.seeds if derivatives.structure else None
    with plain_attention():
        residual, jacobian, _ = derivatives.mode.jacobian(one.residual, points, seeds)
    return count_nan_derivatives(residual, jacobian) > 0
