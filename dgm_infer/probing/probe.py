"""Try a model on prior draws, and refuse what gradient-based sampling would get wrong."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import take
from dgm_infer.errors import ModelError
from dgm_infer.generators.base import probe_inputs
from dgm_infer.order_statistics import median
from dgm_infer.probing.faults import mend_nan_gradients, refuse_randomness
from dgm_infer.targets.conditioned.likelihood import explaining_failure
from dgm_infer.targets.conditioned.posterior import Posterior

WIDENING = 2.5  # Stretches half of the prior draws, since the data may pull the posterior there.
OVERFLOW = 1e12  # A prediction this many times the data's size counts as an overflow.
NOT_DIFFERENTIABLE = (
    "The model is not differentiable: {}. Write it and the operator in torch operations, without "
    "`detach`, `no_grad`, NumPy, rounding or `argmax` between the inputs and the observed values. "
    "Or give a positive `noise` and use a sampler without gradients, such as `Blocks()`."
)


class Probes(NamedTuple):
    """Prior draws `(n, d)` at which the model is finite, and its predictions `(n, m)` there."""

    inputs: Tensor
    predicted: Tensor
    overflows: bool  # Whether most prior draws overflow, so that these had to be searched for.

    @property
    def spread(self) -> Tensor:
        """How much each prediction varies, `(m,)`."""
        return prior_spread(self.predicted)


def prior_probes(posterior: Posterior) -> Probes:
    """The fixed prior draws at which the first problem's model does not overflow."""
    first = posterior.first_problem()
    inputs = probe_inputs(first.probe_count, first.input_dim, first.placement)
    mean = first.evaluate(lambda part, x: part.predict(x)["mean"], inputs)
    usable = mean.abs().amax(-1) < OVERFLOW * (1 + first.data.values.abs().max())
    return Probes(inputs[usable], mean[usable], bool(usable.float().mean() < 0.25))


def probe(posterior: Posterior, probes: Probes, finite_inputs: Tensor | None) -> Probes:
    """Check the model at `probes`, or at the `finite_inputs` that a search found in their place."""
    first = posterior.first_problem()
    if probes.overflows and finite_inputs is not None:
        inputs = first.placement.put(finite_inputs)
        mean = first.evaluate(lambda part, x: part.predict(x)["mean"], inputs)
        usable = mean.isfinite().all(-1)
        probes = Probes(inputs[usable], mean[usable], overflows=True)
    if not len(probes.inputs):
        raise ModelError(
            "The model gives NaN or infinite output on every prior draw that a search tried. Look "
            "at `generator.simulate(4)`, then check its weights, and any log, root or division."
        )
    with torch.no_grad():
        inputs, mean = take(probes[:2], slice(max(2, posterior.chunk)))
        _check_deterministic_and_independent(posterior, inputs, mean)
        _check_likelihood(first, inputs, mean)
    points = probes.inputs[: max(2, first.chunk)].clone()
    points[1::2] *= WIDENING
    mend_nan_gradients(partial(_trial_energy, first), points, first.working_copies)
    return probes


def prior_spread(values: Tensor) -> Tensor:
    """A typical deviation `(..., m)` of `values` `(..., n, m)`, robust to overflow."""
    values = values.detach().nan_to_num()
    deviation = (values - median(values, -2, keepdim=True)).abs()
    spread = deviation.sort(-2).values[..., math.ceil(0.68 * values.shape[-2]) - 1, :]
    spread = torch.where(spread > 0, spread, deviation.amax(-2))
    return torch.where(spread > 0, spread, 1.0)


def fails_to_factorise(posterior: Posterior) -> bool:
    """Whether the model factorises a matrix, and is NaN at some prior draws."""
    if not any(guard.factorises for guard in posterior.guards):
        return False
    inputs = probe_inputs(posterior.probe_count, posterior.input_dim, posterior.placement)
    first = posterior.first_problem()
    return bool(first.evaluate(_trial_energy, inputs).isnan().any())


def _trial_energy(posterior: Posterior, inputs: Tensor) -> Tensor:
    """A number for each draw that depends on every observed value, exact or not."""
    exact = posterior.residual(inputs)[0].sum(-1) if posterior.exact_count else 0.0
    return posterior.neg_log_likelihood(inputs) + exact


def resolves_float64(posterior: Posterior) -> bool:
    """Whether a model that was given float64 computes in it, as TorchScript's casts may not."""
    count = min(8, posterior.chunk)
    # Random directions, since a model may ignore a shift or a scaling of all its inputs.
    inputs, nudges = probe_inputs(2 * count, posterior.input_dim, posterior.placement).split(count)
    with torch.no_grad():
        still, moved = (posterior.predict(inputs + k * nudges)["mean"] for k in (0.0, 1e-11))
    is_resolved = (still != moved).any(-1)[still.isfinite().all(-1)]
    return not is_resolved.float().mean() <= 0.5  # True too if every draw overflows.


def _check_deterministic_and_independent(
    posterior: Posterior, inputs: Tensor, mean: Tensor
) -> None:
    refuse_randomness("The model", lambda x: posterior.predict(x)["mean"], inputs)
    # A thousandth of what the inputs do to the outputs, but more than rounding.
    size = mean.abs().amax(-1, keepdim=True) + mean.abs().median()
    spread = (mean - median(mean, 0)).abs().amax(-1, keepdim=True)
    allowed = 1e-3 * spread.clamp(0.02 * size, size)
    first = slice(1 + len(inputs) // 16)

    def differs(batch: Tensor, allowed: Tensor) -> bool:
        # Most rows must differ, since a chaotic model magnifies rounding in a few.
        change = (posterior.predict(batch)["mean"][first] - mean[first]).abs()
        return bool((change > allowed[first]).any(-1).float().mean() > 0.5)

    is_coupled = differs(inputs[first], allowed)
    if not is_coupled and (noise := posterior.observations[0].noise) is not None and noise.all():
        # A wide prior must not excuse a change that the likelihood would notice. A batch of the
        # same size rounds alike, so with other neighbours the rows can be held more tightly.
        repeated = inputs[torch.arange(len(inputs), device=inputs.device) % first.stop]
        is_coupled = differs(repeated, (2e-5 * size).clamp(min=float(noise.min()) / 10))
    if is_coupled:
        raise ModelError(
            "The model's draws affect one another within a batch. It is run in eval mode, so "
            "look for BatchNorm without running statistics, attention without `batch_first=True`, "
            "or a mean over the first axis. Make each row depend on its own latent alone."
        )


def _check_likelihood(posterior: Posterior, inputs: Tensor, mean: Tensor) -> None:
    name = posterior.problem.predictor.noise_name
    if name is not None and (posterior.predict(inputs)["scale"] < 0).any():
        raise ModelError(
            f"The noise variable {name!r} is negative in some prior draws. It is a standard "
            "deviation: give it a positive prior, such as LogNormal."
        )
    if posterior.problem.likelihood == "bernoulli" and ((mean >= 0) & (mean <= 1)).all():
        raise ModelError(
            "The Bernoulli likelihood takes logits, but the model's outputs all lie in [0, 1]. "
            "Remove its last sigmoid, or pass `operator=lambda p: torch.logit(p, 1e-6)`."
        )
    if (likelihood := posterior.likelihood) is None:
        return
    with explaining_failure():
        values = posterior.neg_log_likelihood(inputs)
    if values.isnan().all():
        likelihood.explain(mean[0, posterior.data.columns[0]], posterior.data.values[0])
    is_count = ((-posterior.observed_count <= values) & (values <= 0) & (values % 1 == 0)).all()
    likelihood.looks_like_a_test = bool(is_count and values.min() < values.max())
    refuse_randomness("`likelihood`", posterior.neg_log_likelihood, inputs)


def gradient_fault(posterior: Posterior) -> str | None:
    """Why the model has no usable gradient. Several problems are tried, as one may be at fault."""
    inputs = posterior.probes.inputs[: posterior.chunk].clone().requires_grad_()
    problems = torch.arange(len(inputs), device=inputs.device) % len(posterior.indices)
    posterior = posterior.given(*take(posterior.data, problems))
    try:
        total = posterior.neg_log_likelihood(inputs).sum()
        if posterior.exact_count:
            total = total + posterior.residual(inputs)[0].square().sum()
        (gradient,) = torch.autograd.grad(total, inputs)
    except (RuntimeError, TypeError) as error:
        return NOT_DIFFERENTIABLE.format(f"autograd reports: {error}")
    if (gradient == 0).all():
        return NOT_DIFFERENTIABLE.format("its gradient is zero at every draw tried")
    if not gradient.isfinite().all(-1).any():
        return (
            "The model's gradient is NaN or infinite at every draw tried. Look for a root, norm "
            "or log at zero, also in the unused branch of a `torch.where`, and add a small offset."
        )
    return None
