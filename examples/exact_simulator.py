"""Infer the speed and angle of a throw from where it landed, with no tolerance at all."""

import sys

import torch
from torch import Tensor
from torch.distributions import Gamma, Uniform

import dgm_infer as dgm


def throw(speed: Tensor, angle: Tensor, gust: Tensor) -> Tensor:
    flight = 2 * speed * torch.sin(angle) / 9.81
    return flight * (speed * torch.cos(angle) + 0.5 * gust)


model = dgm.Simulator(throw, {"speed": Gamma(20.0, 1.5), "angle": Uniform(0.2, 1.3), "gust": ()})
result = dgm.sample(dgm.condition(model, 15.0), draws=8 if "--quick" in sys.argv else 200, seed=0)

print(result.summary())
print(f"Every draw lands within {(result['x'] - 15).abs().max():.0e} m of the mark.")
