"""The problems on which the wait is measured. They use only the first release's interface."""

from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.distributions import LogNormal

import dgm_infer as dgm
from benchmarks.problems.decoders import NOISE, ZOO, noisy_draw, upper_half, zoo_decoder
from benchmarks.problems.inpainting import PRETRAINED, digit


def problem(name: str, case: int, zoo: Path) -> tuple[Any, tuple[str, ...]]:
    """The problem `name` with the data of `case`, and the variables to score."""
    if name == "regression":
        return _regression(case), ("x",)
    if name == "runge-kutta":
        return _predator_and_prey(case), ("rates", "start")
    if name in ZOO:
        module = zoo_decoder(zoo, name)
        decoder, picture = dgm.Decoder(module, 10), noisy_draw(module, case)
    else:
        decoder, picture = (
            dgm.Decoder(_dcgan(), 100),
            torch.tensor(digit(case)).float().view(28, 28),
        )
    return dgm.condition(decoder, picture, mask=upper_half(picture), noise=NOISE), ("z",)


def _dcgan() -> nn.Module:
    """`mnist-dcgan`, which the first release cannot load by name."""
    network = nn.Sequential(
        nn.Unflatten(1, (100, 1, 1)),
        nn.ConvTranspose2d(100, 128, 7, bias=False), nn.BatchNorm2d(128), nn.ReLU(),
        nn.ConvTranspose2d(128, 64, 4, 2, 1, bias=False), nn.BatchNorm2d(64), nn.ReLU(),
        nn.ConvTranspose2d(64, 1, 4, 2, 1), nn.Sigmoid(), nn.Flatten(1, 2),
    )  # fmt: skip
    weights = load_file(PRETRAINED / "mnist-dcgan.safetensors")
    nn.ModuleDict({"module": network}).load_state_dict(weights)
    return network.eval()


def _regression(case: int) -> Any:
    """Income against height for 1,200 people, in raw units and with flat priors."""
    rng = torch.Generator().manual_seed(case)
    heights = 67 + 4 * torch.randn(1200, generator=rng)
    incomes = -60_000 + 1200 * heights + 19_000 * torch.randn(1200, generator=rng)

    def log_prob(point: Tensor) -> Tensor:
        intercept, slope, log_sd = point[..., :1], point[..., 1:2], point[..., 2:]
        errors = (incomes - intercept - slope * heights) / log_sd.exp()
        return (-(errors**2) / 2 - log_sd).sum(-1)

    return dgm.Density(log_prob, (3,))


def _log_populations(rates: Tensor, start: Tensor) -> Tensor:
    """The Lotka–Volterra equations by 150 Runge–Kutta steps, seen after every tenth."""

    def field(state: Tensor) -> Tensor:
        meetings = state[0] * state[1]
        return torch.stack(
            [rates[0] * state[0] - rates[1] * meetings, rates[3] * meetings - rates[2] * state[1]]
        )

    state, path, step = start, [], 0.1
    for _ in range(150):
        first = field(state)
        second = field(state + step / 2 * first)
        third = field(state + step / 2 * second)
        fourth = field(state + step * third)
        state = state + step / 6 * (first + 2 * second + 2 * third + fourth)
        path.append(state)
    return torch.stack(path[9::10]).log()


def _predator_and_prey(case: int) -> Any:
    priors = {
        "rates": LogNormal(torch.tensor([0.6, 0.03, 0.8, 0.03]).log(), 0.3),
        "start": LogNormal(torch.tensor([30.0, 5.0]).log(), 0.3),
    }
    truth = _log_populations(torch.tensor([0.55, 0.028, 0.8, 0.024]), torch.tensor([33.0, 6.0]))
    noise = NOISE * torch.randn(truth.shape, generator=torch.Generator().manual_seed(case))
    return dgm.condition(dgm.Simulator(_log_populations, priors), truth + noise, noise=NOISE)
