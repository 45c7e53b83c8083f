"""Check the model at the posterior draws: its fit, and faults that prior draws did not show."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import softplus

from dgm_infer.batch import by_problem
from dgm_infer.generators.base import Generator, probe_inputs
from dgm_infer.generators.copies.placement import CPU, with_submodule
from dgm_infer.probing.differentiation import Derivatives, plain_attention
from dgm_infer.probing.faults import RANDOM, count_nan_derivatives, is_random, just_beyond
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.fit import Fit, assess_fit

NAN_JACOBIAN = (
    "Near the draws, the model is finite but its Jacobian is NaN. ConstrainedHMC cannot move "
    "there, so a part of the posterior may be missing. Look for a root or a logarithm in an unused "
    "branch, or a custom `backward`; or give a positive `noise` and use `HMC()`."
)
PRIOR_DRAWS, FEW_PRIOR_DRAWS = 512, 64  # For the prior's predictions, and for a heavy model's.
PRIOR_NUMBERS = 2**24  # The most numbers that those draws may hold.
COMPARED, MOST_SHIFT = 32, 0.5  # Draws at which a solver's steps are halved, and the shift allowed.


def criticise(target: Posterior, draws: dict[int, Tensor]) -> tuple[dict[int, Fit], list[str]]:
    """Each problem's fit, and any warnings, from some posterior `draws` `(n, d)` on the CPU."""
    decoding = decoding_draws(target)
    prior = cache(lambda: _prior_means(target))
    fits = {k: _fit(decoding.only([k]), target, each, prior) for k, each in draws.items()}
    # The probe saw only prior draws, and the posterior may lie on another branch of the model.
    index, points = next(iter(draws.items()))
    one = decoding.only([index])
    messages = []
    some = target.placement.put(points[: max(2, min(8, target.chunk))])
    if is_random(lambda x: one.predict(x)["mean"], some) or (
        one.likelihood is not None and is_random(one.neg_log_likelihood, some)
    ):
        messages.append(RANDOM.format("These draws are wrong. Where the posterior lies, the model"))
    if target.derivatives is not None and _has_nan_jacobians(one, target.derivatives, points):
        messages.append(NAN_JACOBIAN)
    return fits, messages + _discretisation_warnings(target, draws)


def decoding_draws(target: Posterior) -> Posterior:
    """The problems of `target`, as functions of draws in the form in which those are kept."""
    if target.decoder.input_dim == target.input_dim:
        return target
    predictor = with_submodule(target.problem.predictor, "generator", target.decoder)
    whole = Posterior(replace(target.problem, predictor=predictor), target.placement)
    return whole.only(target.indices)


def _discretisation_warnings(target: Posterior, draws: dict[int, Tensor]) -> list[str]:
    """A warning if a solver's steps are too long for the posterior to be that of its equation.

    The spread of the change in the energy is about the posterior's shift, in standard deviations.
    """
    if "path" in target.problem.predictor.observed_names:
        return []
    some = [
        each[torch.arange(COMPARED, device=CPU) * len(each) // COMPARED] for each in draws.values()
    ]
    points, part = target.placement.put(torch.cat(some)), target.only(list(draws))
    part = part.predicting_by(part.predict)
    with ExitStack() as stack:
        generators = [x for x in target.model.module.modules() if isinstance(x, Generator)]
        if not (remedy := "".join(stack.enter_context(x._halved_steps()) for x in generators)):
            return []
        fine = part.evaluate(type(part).neg_log_likelihood, points)
    coarse = part.evaluate(type(part).neg_log_likelihood, points)
    changes = by_problem((fine - coarse).cpu().double(), len(draws)).nan_to_num(1e6, 1e6, -1e6)
    if (shift := float(changes.std(1).max())) < MOST_SHIFT:
        return []
    return [
        "The solver's steps are too long: halving them would move the posterior by about "
        f"{shift:.2g} standard deviations. {remedy}"
    ]


@torch.no_grad()
def _has_nan_jacobians(one: Posterior, derivatives: Derivatives, draws: Tensor) -> bool:
    """Whether the model is finite, and its Jacobian NaN, just beyond the posterior's draws."""
    points = just_beyond(one, draws)[: derivatives.chunk]
    with plain_attention():
        residual, jacobian, _ = derivatives.mode.jacobian(one.residual, points, derivatives.seeds)
    return count_nan_derivatives(residual, jacobian) > 0


def _fit(one: Posterior, target: Posterior, draws: Tensor, prior: Callable[[], Tensor]) -> Fit:
    """The fit of `one` problem of `target`, from residuals that are near 1 if it is good."""
    inputs, blocks = draws[:, : target.input_dim], target.generator._blocks()
    if target.problem.likelihood not in ("gaussian", "bernoulli"):
        return assess_fit(inputs, blocks)
    values, weight, columns = (table[0, one.exact_count :].cpu() for table in one.data[:3])
    values, weight, columns = (each[weight > 0] for each in (values, weight, columns))
    predicted = _predictions(one, target.placement.put(draws))
    mean = predicted["mean"][:, columns]
    if target.problem.likelihood == "bernoulli":

        def from_prior() -> Tensor:
            return _deviance(prior()[:, columns].sigmoid().nanmean(0).logit(1e-12), values)

        return assess_fit(inputs, blocks, _deviance(mean, values), from_prior)
    noise = (predicted["scale"][:, columns] if "scale" in predicted else 1) / weight[None]

    def in_prior_sds() -> Tensor:
        means = prior()[:, columns]
        variance = (means - means.nanmean(0)).square().nanmean(0)
        return (values - means.nanmean(0)) / (variance + noise.square().mean(0)).sqrt()

    return assess_fit(inputs, blocks, (mean - values) / noise, in_prior_sds)


def _prior_means(posterior: Posterior) -> Tensor:
    """The predictions `(n, m)` of prior draws, NaN where they overflow."""
    fitting = PRIOR_NUMBERS // max(posterior.input_dim, len(posterior.problem.predictor.rows))
    count = FEW_PRIOR_DRAWS if posterior.cost.is_heavy else PRIOR_DRAWS
    inputs = probe_inputs(max(2, min(count, fitting)), posterior.input_dim, posterior.placement)
    means = _predictions(posterior, inputs)["mean"]
    return means.where(means.isfinite(), torch.nan)


@torch.no_grad()
def _predictions(posterior: Posterior, inputs: Tensor) -> dict[str, Tensor]:
    """The predictor's `mean`, and any `scale`, `(n, m)` in float64 on the CPU."""
    chunks = [
        {k: value for k, value in posterior.predict(chunk).items() if k in ("mean", "scale")}
        for chunk in inputs.split(max(2, posterior.chunk))
    ]
    return {name: torch.cat([each[name] for each in chunks]).cpu().double() for name in chunks[0]}


def _deviance(logits: Tensor, observed: Tensor) -> Tensor:
    """The size of a Bernoulli likelihood's deviance residuals."""
    entropy = torch.special.entr(observed) + torch.special.entr(1 - observed)
    return (2 * (softplus(logits) - observed * logits - entropy)).clamp(min=0).sqrt()
