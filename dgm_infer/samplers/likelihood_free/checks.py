"""The faults of a black target's chains that R-hat misses, or whose cause it cannot name."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dgm_infer.samplers.likelihood_free.remedies import Remedies, SeedTally
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

FEWEST_SETS, FEWEST_EACH = 100, 5  # Independent sets of seeds: in all, and for each chain.
RARELY, OFTEN = 0.05, 0.3  # Low and high rates of new sets of seeds, per iteration of a chain.
MOST_BETWEEN = 0.08  # The share of a parameter's variance that may lie between the chains.
MOST_FORCE_NOISE = 0.12  # The share of a gradient's mean square that may be due to the seeds.
MOST_LIKELIHOOD_NOISE = 0.5  # The variance of the log likelihood that may be due to the seeds.
MOST_CHECKED_SINGLY = 32  # With more parameters, the noise of their gradients is summed.
FEWEST_ITERATIONS = 100  # Before chains are expected to agree.


@dataclass(init=False)
class Checks:
    """Sums over the iterations after the warm-up, on one rank.

    Attributes:
        means, squares: Each chain's mean inputs, and summed squared deviations, `(chain, d)`.
        forces: The squared differences of pairs of gradients, and the pairs' own squares.
        likelihood_noise: The variances of pairs of log likelihoods, and their number.
    """

    iterations: int
    means: Tensor
    squares: Tensor
    forces: Tensor
    likelihood_noise: list[float]

    def __init__(self, target: BlackBoxTarget, chains: int) -> None:
        self._target = target
        self.iterations = 0
        self.means = torch.zeros(chains, target.input_dim, dtype=torch.float64, device="cpu")
        self.squares = torch.zeros_like(self.means)
        self.forces = self.means.new_zeros(2, target.input_dim)
        self.likelihood_noise = [0.0, 0.0]

    def record(self, inputs: Tensor) -> None:
        """Add one iteration's `inputs`, by Welford's method."""
        self.iterations += 1
        change = inputs - self.means
        self.means = self.means + change / self.iterations
        self.squares = self.squares + change * (inputs - self.means)

    def record_forces(self, first: Tensor, second: Tensor) -> None:
        """Add whitened gradients `(chain, d)` at the same places, with different seeds."""
        terms = torch.stack([(first - second).square(), first.square() + second.square()])
        self.forces = self.forces + terms.where(terms.isfinite().all(0), 0.0).sum(1)

    def record_likelihoods(self, first: Tensor, second: Tensor) -> None:
        """Add negative log likelihoods `(chain,)` at the same places, with different seeds."""
        variances = ((first - second).square() / 2).clamp(max=10)
        total = self.likelihood_noise[0] + float(variances.nansum())
        count = self.likelihood_noise[1] + int(variances.isfinite().sum())
        self.likelihood_noise = [total, count]

    def warnings(self, remedies: Remedies, holds_seeds: bool, share: float) -> list[str]:
        """Messages that each name a cause and a remedy, on a rank with this `share` of the chains.

        `holds_seeds` is whether seeds outlast an iteration.
        """
        if not self.iterations:
            return []
        seeds = remedies.seeds
        moves = self.iterations * len(self.means)
        found = []
        disagree = (remedies.are_needed or seeds.stick) and self._chains_disagree()
        is_slow = disagree and seeds.stick and seeds.reseeded < OFTEN * moves
        if holds_seeds and (is_slow or self._are_too_few(seeds, share)):
            found.append(self._seed_warning(seeds))
        if disagree and remedies.meets_failures:
            calls = self._target.calls.tally
            found.append(
                f"{calls.failed / calls.made:.1%} of the simulations failed ({calls.cause}), and "
                "the chains disagree: a region where the simulator fails may split the posterior "
                "or hem the chains in. Mend the simulator, or give a prior that leaves that region "
                "out."
            )
        if self._is_too_noisy():
            found.append(
                "The likelihood's estimate changes too much from one set of seeds to the next. "
                "With `persistent=False` in `HamiltonianABC`, or `marginal=True`, that biases the "
                "draws and their spread. Leave that argument out, or use more `replicates` or a "
                "wider `epsilon`."
            )
        return found

    def _chains_disagree(self) -> bool:
        if self.iterations < FEWEST_ITERATIONS:
            return False
        between = self.means.var(0, correction=0)
        within = self.squares.mean(0) / self.iterations
        return bool((between > MOST_BETWEEN * (between + within)).any())

    def _are_too_few(self, seeds: SeedTally, share: float) -> bool:
        """Whether the chains have seen too few sets of seeds, for how much the seeds matter."""
        chains = len(self.means)
        sets = seeds.accepted + seeds.reseeded
        if sets > RARELY * chains * self.iterations:
            return False
        importance = 1.0
        if seeds.squares:
            # The share of the posterior's variance that is due to the seeds. For a linear simulator
            # with Gaussian noise, it is about this function of the rate of rejection.
            rejected = 1 - seeds.accepted / seeds.proposed
            importance = min(1.0, 5 * rejected**2 * seeds.proposed / seeds.squares)
        return sets < importance * max(FEWEST_SETS * share, FEWEST_EACH * chains)

    def _seed_warning(self, seeds: SeedTally) -> str:
        each = (seeds.accepted + seeds.reseeded) / len(self.means)
        remedy = (
            "`epsilon` is too small beside the simulator's noise. Use a wider `epsilon`, fewer "
            'statistics, or more `replicates` with `likelihood="synthetic"`.'
            if seeds.stick
            else "Use a larger `refresh`, or more `draws`."
        )
        return (
            f"The seeds were replaced too rarely: {each:.1f} times a chain in {self.iterations:,} "
            "iterations. The draws then show the posterior for a few seeds only, which can be far "
            f"too narrow whatever R-hat says. {remedy}"
        )

    def _is_too_noisy(self) -> bool:
        """Whether fresh seeds bias the draws.

        By Louis's (1982) identity, the seeds' share of the gradient's mean square is the share of
        the precision that is spurious.
        """
        total, count = self.likelihood_noise
        if count:
            return total > MOST_LIKELIHOOD_NOISE * count
        noise, square = self.forces
        # The largest of many estimates would be mostly their error.
        if len(noise) > MOST_CHECKED_SINGLY:
            noise, square = noise.sum(), square.sum()
        return bool((noise > MOST_FORCE_NOISE * square).any())
