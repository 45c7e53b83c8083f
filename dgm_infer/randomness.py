"""Random numbers from an explicit generator, so that global state is never read or changed."""

import torch
from torch import Tensor

from dgm_infer.errors import whole_number


def make_rng(seed: int | None, device: torch.device) -> torch.Generator:
    """A generator on `device`, seeded from the operating system when `seed` is `None`."""
    rng = torch.Generator(device)
    if seed is None:
        rng.seed()
    else:
        rng.manual_seed(whole_number("seed", seed, 0) % 2**64)
    return rng


def normal(shape: tuple[int, ...], dtype: torch.dtype, rng: torch.Generator) -> Tensor:
    """Standard-normal draws on the generator's device."""
    return torch.randn(shape, dtype=dtype, device=rng.device, generator=rng)


def uniform(shape: tuple[int, ...], dtype: torch.dtype, rng: torch.Generator) -> Tensor:
    """Draws from [0, 1) on the generator's device."""
    return torch.rand(shape, dtype=dtype, device=rng.device, generator=rng)


def passes_metropolis_test(log_ratio: Tensor, rng: torch.Generator) -> Tensor:
    """Which proposals are accepted. One whose `log_ratio` is not finite never is."""
    return (uniform(log_ratio.shape, log_ratio.dtype, rng).log() < log_ratio) & log_ratio.isfinite()


def categorical(log_probabilities: Tensor, rng: torch.Generator) -> Tensor:
    """An index for each row, by the Gumbel-max trick."""
    noise = uniform(log_probabilities.shape, log_probabilities.dtype, rng).clamp(min=1e-30)
    return (log_probabilities - (-noise.log()).log()).argmax(1)
