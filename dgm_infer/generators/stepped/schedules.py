"""Read a diffusion's noise schedule, from betas or a diffusers scheduler, and check it."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgm_infer.errors import ModelError, one_of

PREDICTIONS = ("epsilon", "sample", "v_prediction")
MOST_SIGNAL = 0.1  # The share of the variance that may still be the data's, at the first step.
LEAST_SIGNAL = 1e-30  # Before the last timestep. Under this, the numbers are not betas.


class Schedule(NamedTuple):
    """The steps of DDIM, from the noisiest. A signal is ᾱ, the data's share of the variance.

    Attributes:
        signals, next_signals: Before and after each step.
        predicts: What the scheduler says that the network gives, if it says.
        limit: The bound on each entry of the predicted data, if there is one.
        quantile: For dynamic thresholding, that of the entries' sizes which is scaled to 1.
        has_variance: Whether the network's output has a second half of channels, for a variance.
    """

    timesteps: list[int]
    signals: list[float]
    next_signals: list[float]
    predicts: str | None = None
    limit: float | None = None
    quantile: float | None = None
    has_variance: bool = False


def read_schedule(schedule: Any, steps: int) -> Schedule:
    """The `steps` of a tensor of betas, or of a diffusers scheduler, which is left as it was."""
    if isinstance(config := getattr(schedule, "config", None), Mapping):
        found = _of_scheduler(schedule, config, steps)
        remedy = 'Take more `steps`, or give the scheduler `timestep_spacing="trailing"`.'
    else:
        signals = (1 - _betas(schedule)).cumprod(0).tolist()
        timesteps = _timesteps(len(signals), steps, "trailing")
        own = [signals[each] for each in timesteps]
        found = Schedule(timesteps, own, [*own[1:], 1.0])
        remedy = "Pass the betas of all of the timesteps that the network was trained on."
    if found.signals[0] > MOST_SIGNAL:
        warnings.warn(
            f"The first step is at timestep {found.timesteps[0]}, where {found.signals[0]:.0%} of "
            "the variance is still the data's. The model starts from pure noise, so its draws may "
            f"be unlike its training data. {remedy}",
            stacklevel=3,
        )
    return found


def _of_scheduler(scheduler: Any, config: Mapping[str, Any], steps: int) -> Schedule:
    """The steps that diffusers' `DDIMScheduler` would take with this configuration."""
    if not isinstance(getattr(scheduler, "alphas_cumprod", None), Tensor):
        raise ModelError(
            f"`schedule` is a {type(scheduler).__name__}, which has no `alphas_cumprod`. Pass the "
            "DDIM or DDPM scheduler that the network was trained with. For a flow-matching "
            "scheduler, use `Flow(lambda x, t: -network(x, 1000 * (1 - t)), shape)`."
        )
    signals = scheduler.alphas_cumprod.tolist()
    spacing = config.get("timestep_spacing", "leading")
    one_of("timestep_spacing", spacing, ("leading", "trailing", "linspace"))
    timesteps = _timesteps(len(signals), steps, spacing)
    if spacing == "leading":
        timesteps = [each + config.get("steps_offset", 0) for each in timesteps]
    if timesteps[0] >= len(signals):
        raise ModelError(f"`steps_offset` puts {steps} steps past the schedule's end. Take fewer.")
    last = 1.0 if config.get("set_alpha_to_one", True) else signals[0]
    stride = len(signals) // steps
    found = Schedule(
        timesteps,
        [signals[each] for each in timesteps],
        [signals[each - stride] if each >= stride else last for each in timesteps],
        config.get("prediction_type"),
        has_variance=config.get("variance_type") in ("learned", "learned_range"),
    )
    if config.get("thresholding"):
        quantile = config["dynamic_thresholding_ratio"]
        return found._replace(limit=config["sample_max_value"], quantile=quantile)
    is_clipped = config.get("clip_sample", False)
    return found._replace(limit=config.get("clip_sample_range", 1.0) if is_clipped else None)


def _timesteps(total: int, steps: int, spacing: str) -> list[int]:
    """`steps` of `total` timesteps, falling, by a spacing from table 2 of Lin et al. (2024)."""
    if steps > total:
        raise ModelError(f"`steps` is {steps}, but the schedule has {total} timesteps. Take fewer.")
    if spacing == "leading":
        return [number * (total // steps) for number in reversed(range(steps))]
    if spacing == "linspace":
        return np.linspace(0, total - 1, steps).round().astype(int).tolist()[::-1]
    return (np.arange(total, 0, -total / steps)[:steps].round().astype(int) - 1).tolist()


def _betas(schedule: Any) -> Tensor:
    """`schedule` in float64 on the CPU. Other sequences that describe a schedule are refused."""
    try:
        values = schedule.detach().cpu() if isinstance(schedule, Tensor) else np.array(schedule)
        betas = torch.as_tensor(values, device="cpu").double()
    except (TypeError, ValueError, RuntimeError):
        raise ModelError(
            f"`schedule` is a {type(schedule).__name__}. Pass a tensor of betas, such as "
            "`torch.linspace(1e-4, 0.02, 1000)`, or a diffusers scheduler."
        ) from None
    if betas.ndim != 1 or not len(betas):
        raise ModelError(
            f"`schedule` has shape {tuple(betas.shape)}. Pass one beta for each timestep that the "
            "network was trained on, such as `torch.linspace(1e-4, 0.02, 1000)`."
        )
    if not ((betas >= 0) & (betas <= 1)).all() or not betas.any():
        raise ModelError(
            f"`schedule` runs from {betas.min():.3g} to {betas.max():.3g}, but betas lie between 0 "
            "and 1. If these are sigmas or timesteps, pass the betas, or the scheduler itself."
        )
    if betas[0] > betas[-1] and betas[0] > 0.5:
        raise ModelError(
            f"`schedule` falls from {betas[0]:.4g}, but betas start near 0. For alphas pass "
            "`1 - alphas`, and for their cumulative product `a` pass "
            "`1 - a / torch.cat([a.new_ones(1), a[:-1]])`."
        )
    if betas[0] > betas[-1]:
        raise ModelError(
            f"`schedule` falls from {betas[0]:.3g} to {betas[-1]:.3g}, but betas rise from the "
            "data at timestep 0 to the noise. Pass `schedule.flip(0)`."
        )
    if (1 - betas[:-1]).prod() < LEAST_SIGNAL and betas.median() > 0.3:
        raise ModelError(
            f"`schedule` rises to {betas[-1]:.3g} with a median of {betas.median():.3g}, which "
            "leaves no signal for most of its timesteps. If these are the noise's variances or "
            "standard deviations, pass the betas, or the scheduler itself."
        )
    return betas
