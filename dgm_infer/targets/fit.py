"""Whether a model can explain its data, assessed from posterior draws.

For data that the model made, a posterior draw of the inputs and of the residuals in units of the
noise is standard normal. No real data follows a model exactly, so a departure must be large as
well as beyond chance before it counts.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from scipy.special import chdtrc
from torch import Tensor

from dgm_infer.order_statistics import median

SIGNIFICANCE = 1e-6  # The p-value below which a departure is beyond chance.
MOST_RESIDUAL, MOST_INPUTS = 2.0, 2.25  # The largest root mean squares of a good fit.
FURTHEST_INPUT = 8.0  # The largest single input of a good fit.
# An outlier lies this many standard deviations from the posterior's predictions and
# also from the prior's. Each adds the excess of that distance squared to a total, whose limit has
# a floor and a share for each observed value.
OUTLIER, LEAST_LIMIT, LIMIT_PER_VALUE = 3.0, 20.0, 0.35
ADVICE = (
    "Check that the data has the model's scale and units, that a picture is centred and framed as "
    "the training pictures were, and that neither the `noise` nor a prior is too narrow."
)


@dataclass(frozen=True)
class Fit:
    """How well the model explains one problem's data.

    Attributes:
        residual: The root mean square of the residuals, in standard deviations of the noise. It is
            about 1 or less for a good fit, and NaN if the likelihood has no noise scale.
        inputs: The root mean square of the standard-normal inputs, which is about 1 for a good fit.
        message: What is wrong and what to check, or "" if the model explains the data.
    """

    residual: float
    inputs: float
    message: str

    @property
    def ok(self) -> bool:
        """Whether the model explains the data."""
        return not self.message


def assess_fit(
    inputs: Tensor,
    blocks: Mapping[str, range],
    residuals: Tensor | None = None,
    prior_residuals: Callable[[], Tensor] | None = None,
) -> Fit:
    """The fit of one problem, from CPU tensors with a row for each posterior draw.

    Args:
        inputs: The standard-normal inputs, `(n, d)`.
        blocks: The named parts of the inputs.
        residuals: In units of the noise, `(n, m)`.
        prior_residuals: Gives the data's distance from the prior's predictions, `(m,)`, in
            standard deviations of those and the noise together. It is called only if needed.
    """
    findings = []
    residual = float("nan")
    if residuals is not None and residuals.numel():
        residual = _typical_rms(residuals)
        if _is_excessive(residual, residuals.shape[1], MOST_RESIDUAL):
            findings.append(f"the residuals are {residual:.3g} times the noise")
        elif prior_residuals is not None and (count := _outliers(residuals, prior_residuals)):
            findings.append(
                f"{count} of the {residuals.shape[1]} observed values lie far outside anything "
                "that it gives"
            )
    distances = {
        name: _distance_in_tail(inputs[:, block.start : block.stop], len(blocks))
        for name, block in blocks.items()
    }
    if furthest := max(distances.values()):
        name = max(distances, key=distances.__getitem__)
        findings.append(f"{name!r} lies {furthest:.3g} standard deviations out in its prior's tail")
    message = f"The model cannot explain the data: {', and '.join(findings)}. {ADVICE}"
    return Fit(residual, _typical_rms(inputs), message if findings else "")


def _typical_rms(values: Tensor) -> float:
    return float(values.double().square().mean(1).nanmedian().sqrt())


def _is_excessive(rms: float, count: int, limit: float, tests: int = 1) -> bool:
    return rms > limit and chdtrc(count, count * rms * rms) < SIGNIFICANCE / tests


def _distance_in_tail(inputs: Tensor, tests: int) -> float:
    """How far out a block of inputs is, as a whole or in one entry; or 0 if that is not far."""
    if not inputs.numel():
        return 0.0
    if _is_excessive(rms := _typical_rms(inputs), inputs.shape[1], MOST_INPUTS, tests):
        return rms
    furthest = float(inputs.abs().amax(1).median())
    return furthest if furthest > FURTHEST_INPUT else 0.0


def _outliers(residuals: Tensor, prior_residuals: Callable[[], Tensor]) -> int:
    """How many values are outliers, or 0 if together they count for too little."""
    distances = median(residuals.abs(), 0)
    limit = max(LEAST_LIMIT, LIMIT_PER_VALUE * len(distances))

    def total(distances: Tensor) -> float:
        return float((distances.square() - OUTLIER**2).clamp(min=0).nansum())

    if total(distances) <= limit:
        return 0
    distances = torch.minimum(distances, prior_residuals().abs())
    return int((distances > OUTLIER).sum()) if total(distances) > limit else 0
