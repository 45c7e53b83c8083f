"""The residuals of a conditioned generator, in units in which a good fit has them near 1."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import softplus

from dgm_infer.generators.base import probe_inputs
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.fit import Fit, judge_fit

PRIOR_DRAWS, FEWEST_PRIOR_DRAWS, PRIOR_NUMBERS = 512, 64, 2**24


class Residuals:
    """Judges the fit of each problem of `posterior`.

    Args:
        decoding: The same problems, for the form in which draws are kept, if that is another.
    """

    def __init__(self, posterior: Posterior, decoding: Posterior | None = None) -> None:
        self._posterior, self._decoding = posterior, decoding or posterior

    def fit(self, index: int, draws: Tensor) -> Fit:
        """Of problem `index`, from its posterior `draws` `(n, d)` on the CPU."""
        posterior, one = self._posterior, self._decoding.only([index])
        inputs, blocks = draws[:, : posterior.input_dim], posterior.generator._blocks()
        likelihood, noisy = posterior.problem.likelihood, slice(one.exact_count, None)
        if likelihood not in ("gaussian", "bernoulli"):
            return judge_fit(inputs, blocks)
        values, weight, columns = (table[0, noisy].cpu() for table in one.data[:3])
        predicted = _predictions(one, posterior.placement.put(draws))
        mean = predicted["mean"][:, columns]
        if likelihood == "bernoulli":

            def from_prior() -> Tensor:
                chance = self._prior_means[:, columns].sigmoid().nanmean(0)
                return _deviance(chance.logit(1e-12), values)

            return judge_fit(inputs, blocks, _deviance(mean, values), from_prior)
        noise = predicted["scale"][:, columns] if "scale" in predicted else 1 / weight[None]

        def in_prior_sds() -> Tensor:
            prior = self._prior_means[:, columns]
            variance = (prior - prior.nanmean(0)).square().nanmean(0)
            return (values - prior.nanmean(0)) / (variance + noise.square().mean(0)).sqrt()

        return judge_fit(inputs, blocks, (mean - values) / noise, in_prior_sds)

    @cached_property
    def _prior_means(self) -> Tensor:
        """The predictions of prior draws, NaN where they overflow."""
        posterior = self._posterior
        fitting = PRIOR_NUMBERS // max(posterior.input_dim, len(posterior.problem.predictor.rows))
        count = FEWEST_PRIOR_DRAWS if posterior.cost.is_heavy else PRIOR_DRAWS
        inputs = probe_inputs(max(2, min(count, fitting)), posterior.input_dim, posterior.placement)
        means = _predictions(posterior, inputs)["mean"]
        return means.where(means.isfinite(), torch.nan)


@torch.no_grad()
def _predictions(posterior: Posterior, inputs: Tensor) -> dict[str, Tensor]:
    """`mean`, and any `scale`, in float64 on the CPU."""
    chunks = [
        {name: value for name, value in posterior.predict(chunk).items() if name != "output"}
        for chunk in inputs.split(max(2, posterior.chunk))
    ]
    return {name: torch.cat([each[name] for each in chunks]).cpu().double() for name in chunks[0]}


def _deviance(logits: Tensor, observed: Tensor) -> Tensor:
    """The size of a Bernoulli likelihood's deviance residuals."""
    entropy = torch.special.entr(observed) + torch.special.entr(1 - observed)
    return (2 * (softplus(logits) - observed * logits - entropy)).clamp(min=0).sqrt()
