"""Check the model at the posterior draws: its fit, and faults that prior draws did not show."""

from dataclasses import replace

import torch
from torch import Tensor

from dgm_infer.generators.copies.placement import with_submodule
from dgm_infer.probing.differentiation import Derivatives, plain_attention
from dgm_infer.probing.nan_gradients import count_nan_derivatives
from dgm_infer.probing.purity import RANDOM, is_random
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.conditioned.residuals import Residuals
from dgm_infer.targets.edges import just_beyond
from dgm_infer.targets.fit import Fit

NAN_JACOBIAN = (
    "Beside the draws, the model is finite but its Jacobian is NaN. ConstrainedHMC cannot enter "
    "there, so a part of the posterior may be missing. Look for a root or a logarithm in an unused "
    "branch, or a custom `backward`; or give a positive `noise` and use `HMC()`."
)


def criticise(target: Posterior, draws: dict[int, Tensor]) -> tuple[dict[int, Fit], list[str]]:
    """Each problem's fit, and any warnings, from some posterior `draws` `(n, d)` on the CPU."""
    decoding = target
    if target.decoder is not target.generator:
        predictor = with_submodule(target.problem.predictor, "generator", target.decoder)
        decoding = Posterior(replace(target.problem, predictor=predictor), target.placement)
    residuals = Residuals(target, decoding)
    fits = {index: residuals.fit(index, each) for index, each in draws.items()}
    # The probe saw only prior draws, and the posterior may lie on another branch of the model.
    index, points = next(iter(draws.items()))
    one, messages = decoding.only([index]), []
    some = target.placement.put(points[: max(2, min(8, target.chunk))])
    if is_random(lambda x: one.predict(x)["mean"], some) or (
        one.likelihood is not None and is_random(one.neg_log_likelihood, some)
    ):
        messages.append(RANDOM.format("These draws are wrong. Where the posterior lies, the model"))
    if target.derivatives is not None and _has_nan_jacobians(one, target.derivatives, points):
        messages.append(NAN_JACOBIAN)
    return fits, messages


@torch.no_grad()
def _has_nan_jacobians(one: Posterior, derivatives: Derivatives, draws: Tensor) -> bool:
    """Whether the model is finite, and its Jacobian NaN, just beyond the posterior's draws."""
    points = just_beyond(one, draws)[: derivatives.chunk]
    seeds = derivatives.structure.seeds if derivatives.structure else None
    with plain_attention():
        residual, jacobian, _ = derivatives.mode.jacobian(one.residual, points, seeds)
    return count_nan_derivatives(residual, jacobian) > 0
