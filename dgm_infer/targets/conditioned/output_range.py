"""Notice data that a decoder could never have produced, such as pixels on the wrong scale."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.targets.observation import Observation

WIDENING = 4.0  # Of the latents, to find the range's ends rather than its bulk.
NOISE_MARGIN, RANGE_MARGIN = 6.0, 0.1
ANOTHER_SCALE = 5.0  # As a multiple of the largest output, or of 1.


class OutputRange(NamedTuple):
    """The least and the greatest of a decoder's outputs."""

    low: float
    high: float

    @classmethod
    def of(cls, outputs: Callable[[Tensor], Tensor], inputs: Tensor, rows: int) -> "OutputRange":
        """From prior draws `inputs`, widened, and `rows` at a time."""
        widths = torch.linspace(1, WIDENING, len(inputs), device=inputs.device, dtype=inputs.dtype)
        low, high = float("inf"), -float("inf")
        for chunk in (inputs * widths[:, None]).split(rows):
            with torch.no_grad():
                values = outputs(chunk)
            if len(finite := values[values.isfinite()]):
                low, high = min(low, float(finite.min())), max(high, float(finite.max()))
        return cls(low, high) if low <= high else cls(high, low)

    def doubt(self, observation: Observation, from_bytes: bool) -> str | None:
        """Refuse data on another scale. Return a warning for data that is only out of range."""
        values, noise = observation.values, observation.noise
        margin = RANGE_MARGIN * (self.high - self.low) + NOISE_MARGIN * (
            0 if noise is None else noise
        )
        if not ((values < self.low - margin) | (values > self.high + margin)).any():
            return None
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


def holds_bytes(observed: Any) -> bool:
    """Whether `observed` came as 8-bit pixels."""
    if isinstance(observed, list | tuple) and observed:
        return holds_bytes(observed[0])
    dtype = getattr(observed, "dtype", None)
    return isinstance(observed, Image) or dtype is torch.uint8 or dtype == np.uint8
