"""The methods that bridge from a base density to the posterior, as users name them."""

from dataclasses import dataclass
from typing import Any

from torch.distributions import Distribution

from dgm_infer.errors import ModelError, one_of, whole_number
from dgm_infer.samplers.settings import Sampler

MOST_TEMPERATURES = 100_000


@dataclass(frozen=True, kw_only=True)
class Tempering(Sampler):
    """A bridge `base^(1 - β) posterior^β`."""

    base: Any = "fitted"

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


@dataclass(frozen=True, kw_only=True)
class AIS(Tempering):
    """Annealed importance sampling (Neal 2001), for `evidence`.

    Args:
        base: `"fitted"`, a Gaussian with the moments of a short run; `"prior"`, standard-normal
            inputs; a `Normal` or `MultivariateNormal` over the inputs; or an encoder, from a batch
            of observations to such a distribution.
        temperatures: By default, enough to bring the variance of the log weights to about 0.4.
    """

    temperatures: int | None = None


@dataclass(frozen=True, kw_only=True)
class SimulatedTempering(Tempering):
    """HMC and Gibbs updates of a discrete temperature, Rao–Blackwellised (Carlson et al. 2016).

    It learns a weight for every temperature, so it suits a base that is far from the posterior.

    Args:
        base: As for `AIS`.
        temperatures: Their spacing is tuned.
    """

    temperatures: int = 100


@dataclass(frozen=True, kw_only=True)
class GibbsTempering(Tempering):
    """HMC and Gibbs updates of a continuous temperature (Graham 2018, algorithm 14).

    Args:
        base: As for `AIS`.
    """


@dataclass(frozen=True, kw_only=True)
class TemperedHMC(Tempering):
    """HMC on the inputs and a continuous temperature together (Graham 2018, algorithm 15).

    Args:
        base: As for `AIS`.
    """
