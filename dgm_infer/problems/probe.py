"""Try a model on prior draws, and refuse what gradient-based sampling would get wrong."""

import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import probe_inputs
from dgm_infer.problems.posterior import Posterior

PROBES = 128
MAX_PROBES = 4096
NOT_DIFFERENTIABLE = (
    "The model is not differentiable: {}. Write it and the operator in torch operations, without "
    "`detach`, `no_grad`, NumPy, rounding or `argmax` between the inputs and the observed values."
)


def probe(posterior: Posterior) -> Tensor:
    """Check the model, and return prior draws `(n, d)` at which it is finite."""
    with torch.no_grad():
        inputs, mean = _finite_draws(posterior)
        _check_pure(posterior, inputs, mean)
        _check_likelihood(posterior, inputs, mean)
    _check_gradient(posterior, inputs)
    return inputs


def prior_spread(residual: Tensor) -> Tensor:
    """A typical deviation `(m,)` of residuals `(n, m)` at prior draws, robust to overflow."""
    residual = residual.detach().nan_to_num()
    deviation = (residual - residual.median(0).values).abs()
    spread = deviation.quantile(0.68, dim=0)
    spread = torch.where(spread > 0, spread, deviation.amax(0))
    return torch.where(spread > 0, spread, 1.0)


def _finite_draws(posterior: Posterior) -> tuple[Tensor, Tensor]:
    for inputs in probe_inputs(MAX_PROBES, posterior.input_dim, posterior.placement).split(PROBES):
        mean = posterior.predict(inputs)["mean"]
        if (finite := mean.isfinite().all(-1)).any():
            return inputs[finite], mean[finite]
    raise ModelError(
        f"The model gives NaN or infinite output on all of {MAX_PROBES} prior draws. Look at "
        "`generator.simulate(4)`, then check its weights, and any log, root or division in it."
    )


def _check_pure(posterior: Posterior, inputs: Tensor, mean: Tensor) -> None:
    size = mean.abs().amax(-1, keepdim=True) + mean.abs().median()

    def differs(other: Tensor) -> bool:
        # Most rows must differ, since a chaotic model magnifies rounding in a few.
        far = ((other - mean[: len(other)]).abs() > 1e-3 * size[: len(other)]).any(-1)
        return bool(far.float().mean() > 0.5)

    if differs(posterior.predict(inputs)["mean"]):
        raise ModelError(
            "The model draws its own random numbers: the same inputs gave different outputs. "
            "Call `.eval()` on it, and take all other randomness from its inputs."
        )
    if differs(posterior.predict(inputs[: 1 + len(inputs) // 16])["mean"]):
        raise ModelError(
            "The model's draws affect one another within a batch. Call `.eval()` on it, and "
            "reduce over the last axes only, never the first."
        )


def _check_likelihood(posterior: Posterior, inputs: Tensor, mean: Tensor) -> None:
    problem = posterior.problem
    name = problem.predictor.noise_name
    if name is not None and (posterior.predict(inputs)["scale"] < 0).any():
        raise ModelError(
            f"The noise variable {name!r} is negative in some prior draws. It is a standard "
            "deviation: give it a positive prior, such as LogNormal."
        )
    if problem.likelihood == "bernoulli" and ((mean >= 0) & (mean <= 1)).all():
        raise ModelError(
            "The Bernoulli likelihood takes logits, but the model's outputs all lie in [0, 1]. "
            "Remove its last sigmoid, or pass `operator=lambda p: torch.logit(p, 1e-6)`."
        )
    try:
        posterior.misfit(inputs)
    except Exception as error:
        raise ModelError(
            f"`likelihood` failed with {type(error).__name__}: {error}\nIt takes `(predicted, "
            "observed)`, each the known entries of one draw, and returns log densities."
        ) from error


def _check_gradient(posterior: Posterior, inputs: Tensor) -> None:
    inputs = inputs.clone().requires_grad_()
    try:
        total = posterior.misfit(inputs).sum()
        if posterior.problem.exact_count:
            total = total + posterior.residual(inputs)[0].square().sum()
        (gradient,) = torch.autograd.grad(total, inputs)
    except (RuntimeError, TypeError) as error:
        raise ModelError(NOT_DIFFERENTIABLE.format(f"autograd reports: {error}")) from error
    if (gradient == 0).all():
        raise ModelError(NOT_DIFFERENTIABLE.format("its gradient is zero at every draw tried"))
    if not gradient.isfinite().all(-1).any():
        raise ModelError(
            "The model's gradient is NaN or infinite at every draw tried. Look for a root, norm "
            "or log at zero, also in the unused branch of a `torch.where`, and add a small offset."
        )
