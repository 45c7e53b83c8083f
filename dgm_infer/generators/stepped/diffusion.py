"""Diffusion models, run by deterministic DDIM steps (Song, Meng & Ermon 2021, equation 12)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from dgm_infer.errors import ModelError, one_of
from dgm_infer.generators.stepped.base import SteppedModel, Steps, require_shape
from dgm_infer.generators.stepped.schedules import PREDICTIONS, Schedule, read_schedule


class DDIMSteps(Steps):
    """Each step splits the state into data and noise, and mixes them again with less noise."""

    schedule: Schedule

    def step(self, number: int, state: Tensor) -> Tensor:
        schedule = self.schedule
        times = state.new_full(state.shape[:1], schedule.timesteps[number], dtype=torch.int64)
        output = self.predicted(state, times)
        if schedule.has_variance and output.shape[1] == 2 * state.shape[1]:
            output = output[:, : state.shape[1]]
        data, noise = self._split(state, require_shape(output, state), schedule.signals[number])
        signal = schedule.next_signals[number]
        return math.sqrt(signal) * self._limited(data) + math.sqrt(1 - signal) * noise

    def _split(self, state: Tensor, output: Tensor, signal: float) -> tuple[Tensor, Tensor]:
        """The data and the noise for which `state = √signal data + √(1 - signal) noise`."""
        alpha, sigma = math.sqrt(signal), math.sqrt(1 - signal)
        if self.schedule.predicts == "epsilon":
            return (state - sigma * output) / alpha, output
        if self.schedule.predicts == "sample":
            return output, (state - alpha * output) / (sigma or math.inf)
        return alpha * state - sigma * output, alpha * output + sigma * state

    def _limited(self, data: Tensor) -> Tensor:
        """`data` clipped, or thresholded dynamically (Saharia et al. 2022), or as it is."""
        limit, quantile = self.schedule.limit, self.schedule.quantile
        if limit is None:
            return data
        if quantile is None:
            return data.clamp(-limit, limit)
        sizes = data.reshape(len(data), -1).abs().sort(1).values
        place = quantile * (sizes.shape[1] - 1)
        bound = sizes[:, math.floor(place)].lerp(sizes[:, math.ceil(place)], place % 1)
        return (data / bound.clamp(1, limit).view(-1, *[1] * (data.ndim - 1))).clamp(-1, 1)


class Diffusion(SteppedModel):
    """A diffusion model, run by deterministic DDIM steps from standard-normal noise `z` to `x`.

    The prior is the distribution that these `steps` give, which only approximates the trained
    diffusion, and the posterior is exact for that prior. Use the fewest steps at which `simulate`
    gives acceptable draws. `x` is on the scale of the training data, usually [-1, 1] for images.

    Args:
        network: Called as `network(x, t)`, with states `(batch, *shape)` and integer timesteps
            `(batch,)`, as a diffusers `UNet2DModel` is. It returns what `predicts` names.
        shape: The shape of one state, with any channel axis and without a batch axis.
        schedule: The noise schedule of training, as a tensor of betas or a diffusers scheduler.
            Betas run from the data to the noise, and the steps are then evenly spaced from the last
            timestep. A scheduler's own timestep spacing and clipping are followed.
        steps: The number of DDIM steps. Each calls the network once.
        predicts: What the network predicts: `"epsilon"`, `"sample"` or `"v_prediction"`. The
            default is the scheduler's `prediction_type`, or else `"epsilon"`.
        noise: The standard deviation of an observation about `x`, which `condition` uses by
            default. It is a number, a tensor with one for each entry, the name of an output, or a
            prior from which to infer it.
        decode: A function from the final states to `x`, such as a latent diffusion's decoder. By
            default `x` is the final state.

    >>> betas = torch.linspace(1e-4, 0.02, 1000)
    >>> model = Diffusion(lambda x, t: x.tanh(), (2,), schedule=betas, predicts="sample")
    >>> model.simulate(3, seed=0)["x"].shape
    torch.Size([3, 2])
    """

    _times_given = "integer timesteps in"

    def __init__(
        self,
        network: Callable[[Tensor, Tensor], Any],
        shape: int | Sequence[int],
        *,
        schedule: Any,
        steps: int = 8,
        predicts: str | None = None,
        noise: float | Tensor | str | Distribution | None = None,
        decode: Callable[[Tensor], Any] | None = None,
    ) -> None:
        module = DDIMSteps(network, steps, decode)
        read = read_schedule(schedule, module.count)
        if predicts is None:
            predicts = read.predicts or PREDICTIONS[0]
        one_of("predicts", predicts, PREDICTIONS)
        if predicts == "epsilon" and not read.signals[0]:
            raise ModelError(
                "The schedule starts at pure noise, where a prediction of the noise says nothing "
                'of the data. Such networks are trained for `predicts="v_prediction"` or '
                '`"sample"`; pass that, or the schedule that this one was trained with.'
            )
        module.schedule = read._replace(predicts=predicts)
        super().__init__(module, shape, noise)
