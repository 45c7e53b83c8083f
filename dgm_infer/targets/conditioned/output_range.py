"""Notice data that a decoder could never have produced, such as pixels on the wrong scale."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Variables, probe_inputs
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.jit.isolation import Isolation
from dgm_infer.targets.conditioned.predictor import Predictor
from dgm_infer.targets.observation import Observation

MANY_OUTPUTS, MANY_INPUTS = 4096, 2**16  # With more, fewer draws measure the range.
WIDENING = 4.0  # The most that latents are stretched, to find the ends of the output range.
NOISE_MARGIN, RANGE_MARGIN = 6.0, 0.1  # Data may pass the range by these multiples of each.
ANOTHER_SCALE = 5.0  # Data past this multiple of the largest output, or of 1, is refused.
FEW_OUTPUTS = 256  # A network with no more is cheap, however often it is called.
PICTURES = 8  # The prior draws with which the scale of observed pixels is compared.
FEWEST_PIXELS = 32  # From which that scale can be judged.
DARKEST = 0.05  # The quantile of a picture's pixels that stands for its black.


class OutputRange(NamedTuple):
    """The least and the greatest output of a decoder, and a maker of prior `draws` `(n, entry)`."""

    low: float
    high: float
    draws: Callable[[], Tensor]

    @classmethod
    def of(cls, predictor: Predictor, copied: Placed[Variables]) -> "OutputRange":
        """The range of what is measured in widened prior draws of the `copied` generator."""
        size, placement = predictor.generator.input_dim, copied.placement
        most = max(MANY_OUTPUTS // predictor.generator._network_calls(), FEW_OUTPUTS)
        is_small = predictor.output_size <= most and size <= MANY_INPUTS
        count, rows = (128, 128) if is_small else (8, 2)
        model = predictor.placed(placement, prunes=False, copied=copied)
        predict = Isolation(model, probe_inputs(3, size, placement)[:1])
        widths = torch.linspace(1, WIDENING, count, device=placement.device, dtype=placement.dtype)
        low, high = float("inf"), -float("inf")
        for chunk in (probe_inputs(count, size, placement) * widths[:, None]).split(rows):
            with torch.no_grad():
                values = predict(chunk)["mean"]
            if len(finite := values[values.isfinite()]):
                low, high = min(low, float(finite.min())), max(high, float(finite.max()))

        @cache
        @torch.no_grad()
        def draws() -> Tensor:
            chunks = probe_inputs(PICTURES, size, placement).split(rows)
            return torch.cat([predict(chunk)["mean"].cpu() for chunk in chunks]).double()

        return cls(min(low, high), max(low, high), draws)

    def check(self, observation: Observation, from_bytes: bool) -> str | None:
        """Refuse data on another scale. Return a warning for data that is only out of range."""
        values, noise = observation.values, observation.noise
        noise_margin = 0 if noise is None else NOISE_MARGIN * noise
        margin = RANGE_MARGIN * (self.high - self.low) + noise_margin
        if not ((values < self.low - margin) | (values > self.high + margin)).any():
            return self._on_other_interval(observation)
        ranges = (
            f"runs from {values.min():.3g} to {values.max():.3g}, but the decoder's outputs range "
            f"from about {self.low:.3g} to {self.high:.3g}"
        )
        if from_bytes and values.max() > 1:
            scaled = "/ 127.5 - 1" if self.low < -0.5 else "/ 255"
            raise ModelError(
                f"`observed` is uint8 and {ranges}. Scale it as the training data was, such as "
                f"`observed {scaled}`."
            )
        remedy = "Scale it as the training data was, or give a larger `noise`."
        if values.abs().max() > ANOTHER_SCALE * max(1, -self.low, self.high):
            raise ModelError(f"`observed` {ranges}. {remedy}")
        # Without a fixed noise, the run itself will refuse the data or widen the noise.
        return f"`observed` {ranges}. {remedy}" if noise is not None and noise.all() else None

    def _on_other_interval(self, observation: Observation) -> str | None:
        """A warning for pixels in [0, 1] and a model of pixels in [-1, 1], or the reverse."""
        if observation.noise is None or len(observation.values) < FEWEST_PIXELS:
            return None
        noise, values = float(observation.noise.max()), observation.values.double()
        black, white = _ends(values).tolist()
        low, high = _ends(self.draws().flatten()).tolist()
        blacks = _ends(self.draws()[:, observation.rows])[0]
        slack = 2 * noise + 0.02
        if not (white < 1 + slack and 0 < high < 1.3):
            return None
        if -1.3 < low < -0.7 and black > -slack and (blacks < black - 0.3).all():
            theirs, ours, remedy = "[0, 1]", "[-1, 1]", "2 * observed - 1"
        elif abs(low) < 0.15 and high > 0.5 and -1 - slack < black < min(-0.5, low - 0.3 - slack):
            theirs, ours, remedy = "[-1, 1]", "[0, 1]", "(observed + 1) / 2"
        else:
            return None
        return (
            f"`observed` looks like pixels in {theirs}, but the model's draws look like pixels in "
            f"{ours}. If that is so, pass `{remedy}`, and scale `noise` alike."
        )


def _ends(values: Tensor) -> Tensor:
    """The low and the high quantile `DARKEST` along the last axis, as the first axis."""
    place = int(DARKEST * values.shape[-1])
    return values.sort(-1).values[..., [place, -1 - place]].movedim(-1, 0)


def holds_bytes(observed: Any) -> bool:
    """Whether `observed` came as 8-bit pixels."""
    if isinstance(observed, list | tuple) and observed:
        return holds_bytes(observed[0])
    dtype = getattr(observed, "dtype", None)
    return isinstance(observed, Image) or dtype is torch.uint8 or dtype == np.uint8
