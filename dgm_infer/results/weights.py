"""The importance weights of tempered draws."""

from typing import NamedTuple

from torch import Tensor

from dgm_infer.generators.copies.placement import CPU
from dgm_infer.randomness import make_rng
from dgm_infer.smc.population import resample

LEAST_ESS, LEAST_SHARE = 100, 0.002  # Of the weights: as a number, and as a share of the draws.
MOST_STRANDED = 0.25  # The share of chains that may fail to reach β = 0, or β = 1.
ADVICE = "Try more `draws`, a `base` that is closer to the posterior, or `SimulatedTempering()`."


class Weights(NamedTuple):
    """Log densities of β = 1 and of β = 0 given each draw, `(..., chain, draw)`."""

    at_target: Tensor
    at_base: Tensor

    @property
    def normalised(self) -> Tensor:
        """Weights that add up to 1 in each problem."""
        flat = self.at_target.double().nan_to_num(0.0, neginf=-1e300).flatten(-2)
        return flat.softmax(-1).view_as(self.at_target)

    def resampled(self, draws: Tensor) -> Tensor:
        """As many draws of equal weight. Repeats are neighbours, so that ESS counts them."""
        weights = self.normalised.flatten(-2)
        rows = resample(weights.view(-1, weights.shape[-1]), weights.shape[-1], make_rng(0, CPU))
        return draws.flatten(0, weights.ndim)[rows].view_as(draws)

    def warning_messages(self) -> list[str]:
        """Sentences on why one problem's weights cannot be trusted, if they cannot."""
        ess, count = float(1 / self.normalised.square().sum()), self.at_base.numel()
        found = []
        if ess < max(LEAST_ESS, LEAST_SHARE * count):
            found.append(f"The weights are degenerate: {count:,} draws count as {ess:.0f}.")
        # An end is reached when its density, given the inputs, is not negligible.
        for name, log_density in zip(("1, the posterior", "0, the base"), self, strict=True):
            if (share := float((log_density.logsumexp(-1) < -2).double().mean())) > MOST_STRANDED:
                found.append(f"{share:.0%} of the chains never reached β = {name}.")
        return [*found, ADVICE] if found else []
