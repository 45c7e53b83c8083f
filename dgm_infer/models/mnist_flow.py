"""The network behind `mnist-flow`.

It predicts the digit and not the velocity, since digits lie near a manifold of few dimensions and
velocities do not (Li & He 2025). A perceptron with a narrow first layer then suffices, and its
gradient costs a small fraction of a U-Net's.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from dgm_infer.models.mnist import PIXELS

FLOW_STEPS = 4
FEATURES, WIDTH, HIDDEN, BLOCKS = 32, 384, 512, 4
TIME_FEATURES = 6
MARGIN = 1e-5  # Keeps the pixels inside [0, 1] despite the rounding of the last step.


class _Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(WIDTH)
        self.timing = nn.Linear(TIME_FEATURES, HIDDEN, bias=False)
        self.first, self.second = nn.Linear(WIDTH, HIDDEN), nn.Linear(HIDDEN, WIDTH)

    def forward(self, values: Tensor, time: Tensor) -> Tensor:
        return values + self.second(silu(self.first(self.norm(values)) + self.timing(time)))


class DigitVelocity(nn.Module):
    """From states `(batch, 28, 28)` and times `(batch,)` in [0, 1) to velocities."""

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Linear(PIXELS, FEATURES, bias=False)
        self.timing = nn.Linear(TIME_FEATURES, 2 * FEATURES)
        self.first = nn.Linear(FEATURES, WIDTH)
        self.blocks = nn.ModuleList(_Block() for _ in range(BLOCKS))
        self.last = nn.Linear(WIDTH, PIXELS)

    def digits(self, states: Tensor, times: Tensor) -> Tensor:
        """The digits in (0, 1) towards which `states` move."""
        frequencies = torch.arange(1, 1 + TIME_FEATURES, dtype=times.dtype, device=times.device)
        time = (torch.pi * times[:, None] * frequencies).cos()
        gain, shift = self.timing(time).chunk(2, dim=1)
        values = self.first(self.features(states.flatten(1)) * (1 + gain) + shift)
        for block in self.blocks:
            values = block(values, time)
        logits = self.last(silu(values)).to(states.dtype)
        return (MARGIN + (1 - 2 * MARGIN) * logits.sigmoid()).view_as(states)

    def forward(self, states: Tensor, times: Tensor) -> Tensor:
        return (self.digits(states, times) - states) / (1 - times)[:, None, None]
