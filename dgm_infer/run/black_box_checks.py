"""The faults of a black box's chains that R-hat misses, or whose cause it cannot name."""

import torch
from torch import Tensor

from dgm_infer.adaptation.remedies import Remedies, SeedTally
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

FEWEST_SETS, FEWEST_EACH = 100, 5  # Independent sets of seeds: in all, and for each chain.
RARELY, OFTEN = 0.05, 0.3  # New sets of seeds for each iteration of a chain.
MOST_BETWEEN = 0.08  # The share of a parameter's variance that may lie between the chains.
MOST_FORCE_NOISE, MOST_MISFIT_NOISE = 0.12, 0.5
MOST_JUDGED_APART = 32  # Parameters.
FEWEST_ITERATIONS = 100  # Before chains are expected to agree.


class Checks:
    """Sums over the iterations after the warm-up, on one rank."""

    saved = ("_iterations", "_means", "_squares", "_forces", "_misfits")

    def __init__(self, box: BlackBoxTarget, chains: int) -> None:
        self._box, self._iterations = box, 0
        self._means = torch.zeros(chains, box.input_dim, dtype=torch.float64, device="cpu")
        self._squares = torch.zeros_like(self._means)
        self._forces = self._means.new_zeros(2, box.input_dim)
        self._misfits = [0.0, 0.0]

    def record(self, inputs: Tensor) -> None:
        """One iteration's, by Welford's method."""
        self._iterations += 1
        change = inputs - self._means
        self._means = self._means + change / self._iterations
        self._squares = self._squares + change * (inputs - self._means)

    def record_forces(self, first: Tensor, second: Tensor) -> None:
        """Whitened gradients `(chain, d)` at the same places, with different seeds."""
        terms = torch.stack([(first - second).square(), first.square() + second.square()])
        self._forces = self._forces + terms.where(terms.isfinite().all(0), 0.0).sum(1)

    def record_misfits(self, first: Tensor, second: Tensor) -> None:
        """Misfits `(chain,)` at the same places, with different seeds."""
        variances = ((first - second).square() / 2).clamp(max=10)
        total, count = self._misfits
        self._misfits = [total + float(variances.nansum()), count + int(variances.isfinite().sum())]

    def warnings(self, remedies: Remedies, holds_seeds: bool) -> list[str]:
        """Each names a cause and a remedy. `holds_seeds` is whether seeds outlast an iteration."""
        if not self._iterations:
            return []
        seeds, moves = remedies.seeds, self._iterations * len(self._means)
        found = []
        disagree = (remedies.are_needed or seeds.stick) and self._chains_disagree()
        is_slow = disagree and seeds.stick and seeds.reseeded < OFTEN * moves
        if holds_seeds and (is_slow or self._are_too_few(seeds)):
            found.append(self._on_seeds(seeds))
        if disagree and remedies.meets_failures:
            calls = self._box.calls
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
        if self._iterations < FEWEST_ITERATIONS:
            return False
        between = self._means.var(0, correction=0)
        within = self._squares.mean(0) / self._iterations
        return bool((between > MOST_BETWEEN * (between + within)).any())

    def _are_too_few(self, seeds: SeedTally) -> bool:
        """Whether the chains have seen too few sets of seeds, for how much the seeds matter."""
        chains, sets = len(self._means), seeds.accepted + seeds.reseeded
        if sets > RARELY * chains * self._iterations:
            return False
        importance = 1.0
        if seeds.squares:
            # The share of the posterior's variance that is due to the seeds. For a linear simulator
            # with Gaussian noise, it is about this function of the rate of rejection.
            rejected = 1 - seeds.accepted / seeds.proposed
            importance = min(1.0, 5 * rejected**2 * seeds.proposed / seeds.squares)
        return sets < importance * max(FEWEST_SETS * self._box.share, FEWEST_EACH * chains)

    def _on_seeds(self, seeds: SeedTally) -> str:
        each = (seeds.accepted + seeds.reseeded) / len(self._means)
        remedy = (
            "`epsilon` is too small beside the simulator's noise. Use a wider `epsilon`, fewer "
            'statistics, or more `replicates` with `likelihood="synthetic"`.'
            if seeds.stick
            else "Use a larger `refresh`, or more `draws`."
        )
        return (
            f"The seeds were replaced too rarely: {each:.1f} times a chain in {self._iterations:,} "
            "iterations. The draws then show the posterior for a few seeds only, which can be far "
            f"too narrow whatever R-hat says. {remedy}"
        )

    def _is_too_noisy(self) -> bool:
        """Whether fresh seeds bias the draws.

        By Louis's (1982) identity, the seeds' share of the gradient's mean square is the share of
        the precision that is spurious.
        """
        total, count = self._misfits
        if count:
            return total > MOST_MISFIT_NOISE * count
        noise, square = self._forces
        if (
            len(noise) > MOST_JUDGED_APART
        ):  # The largest of many estimates would be mostly their error.
            noise, square = noise.sum(), square.sum()
        return bool((noise > MOST_FORCE_NOISE * square).any())
