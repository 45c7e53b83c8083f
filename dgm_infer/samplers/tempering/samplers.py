"""The methods that bridge from a base density to the posterior, as users name them."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch.distributions import Distribution

from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.errors import ModelError, one_of, whole_number
from dgm_infer.samplers.base import Defaults, Sampler
from dgm_infer.samplers.tempering.kernel import TemperingAdapter, TemperingKernel
from dgm_infer.samplers.tempering.temperature import (
    ContinuousTemperature,
    DiscreteTemperature,
    JointTemperature,
)
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Start, Target
from dgm_infer.targets.problem import Capability

MOST_TEMPERATURES = 100_000  # The limit on the argument `temperatures`.


@dataclass(frozen=True, kw_only=True)
class Tempering(Sampler):
    """The settings of the methods that move along the densities `base^(1 - β) posterior^β`."""

    base: Any = "fitted"

    typical_steps: ClassVar[tuple[int, int]] = (2, 20)
    temperature: ClassVar[ContinuousTemperature] = ContinuousTemperature()

    def __post_init__(self) -> None:
        if isinstance(self.base, str):
            one_of("base", self.base, ("fitted", "prior"))
        elif not callable(self.base) and not isinstance(self.base, Distribution):
            raise ModelError("`base` must be 'fitted', 'prior', an encoder or a `Normal`.")
        count = getattr(self, "temperatures", None)
        if count is not None and whole_number("temperatures", count, 2) > MOST_TEMPERATURES:
            raise ModelError(
                f"`temperatures` is past the limit of {MOST_TEMPERATURES:,}. Use fewer."
            )

    @property
    def needs(self) -> Capability:
        return Capability.GRADIENT

    def defaults(self, target: Target) -> Defaults:
        return Defaults((64, 32, 16, 8), 150, 3000)

    def build(self, target: Target) -> TemperingKernel:
        return TemperingKernel(target, self.temperature)

    def adapter(self, kernel: TemperingKernel, ranks: ProcessGroup) -> TemperingAdapter:
        return TemperingAdapter(kernel, ranks)

    def start(self, kernel: TemperingKernel, options: StartOptions, rng: torch.Generator) -> Start:
        return kernel.start(self.base, getattr(self, "temperatures", 2), options, rng)


@dataclass(frozen=True, kw_only=True)
class AIS(Tempering):
    """Annealed importance sampling (Neal 2001). It is for `evidence`, and `sample` refuses it.

    Args:
        base: The Gaussian at inverse temperature 0: `"fitted"`, with the moments of a short pilot
            run; `"prior"`, for standard-normal inputs; a `Normal` or `MultivariateNormal` over the
            inputs; or an encoder, which maps a batch of observations to such a distribution.
        temperatures: The number of temperatures, from 2 to 100,000. By default it grows, up to
            10,000, to bring the variance of the log weights to about 0.4.
    """

    temperatures: int | None = None

    def build(self, target: Target) -> TemperingKernel:
        raise ModelError("AIS is for `evidence`. To draw samples, use `GibbsTempering()`.")


@dataclass(frozen=True, kw_only=True)
class SimulatedTempering(Tempering):
    """HMC and Gibbs updates of a discrete temperature, Rao–Blackwellised (Carlson et al. 2016).

    It learns a weight for every temperature, so it suits a base that is far from the posterior.
    It serves both `sample` and `evidence`.

    Args:
        base: The Gaussian at inverse temperature 0: `"fitted"`, with the moments of a short pilot
            run; `"prior"`, for standard-normal inputs; a `Normal` or `MultivariateNormal` over the
            inputs; or an encoder, which maps a batch of observations to such a distribution.
        temperatures: The number of temperatures, from 2 to 100,000. Their spacing is tuned.
    """

    temperatures: int = 100

    temperature: ClassVar[ContinuousTemperature] = DiscreteTemperature()

    def __post_init__(self) -> None:
        whole_number("temperatures", self.temperatures, 2)
        super().__post_init__()


@dataclass(frozen=True, kw_only=True)
class GibbsTempering(Tempering):
    """HMC and Gibbs updates of a continuous temperature (Graham 2018, algorithm 14).

    It needs a base that is close to the posterior. It serves both `sample` and `evidence`.

    Args:
        base: The Gaussian at inverse temperature 0: `"fitted"`, with the moments of a short pilot
            run; `"prior"`, for standard-normal inputs; a `Normal` or `MultivariateNormal` over the
            inputs; or an encoder, which maps a batch of observations to such a distribution.
    """


@dataclass(frozen=True, kw_only=True)
class TemperedHMC(Tempering):
    """HMC on the inputs and a continuous temperature together (Graham 2018, algorithm 15).

    It needs a base that is close to the posterior. It serves both `sample` and `evidence`.

    Args:
        base: The Gaussian at inverse temperature 0: `"fitted"`, with the moments of a short pilot
            run; `"prior"`, for standard-normal inputs; a `Normal` or `MultivariateNormal` over the
            inputs; or an encoder, which maps a batch of observations to such a distribution.
    """

    temperature: ClassVar[ContinuousTemperature] = JointTemperature()
