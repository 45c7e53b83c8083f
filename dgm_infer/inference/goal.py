"""`ess` and `seconds`: what a run aims at, the size that suits that, and each phase's time."""

import importlib
import math
import time
from typing import NamedTuple

from dgm_infer.errors import ModelError
from dgm_infer.samplers.base import FEWEST_CHAINS, RunSize, Sampler, positive_or_none
from dgm_infer.smc.annealing import Deadlines
from dgm_infer.targets.base import Target

# R-hat is about 1 + chains / ESS, so more chains than this need more than 1,000 effective samples.
QUICKEST_CHAINS, ESS_OF_A_CHAIN = 16, 64
MORE_DRAWS, MORE_DRAWS_IN_TIME = 20, 200  # The bound, in default runs: with `ess`, and without.
MOST_DRAW_BYTES = 2**30  # What the draws may take when the user has not bounded them.
HURRY, START = 0.25, 0.5  # The shares of the time left by which the start hurries, and ends.
WARM_UP = 0.4  # The share of what is then left that the warm-up may take.


class Goal(NamedTuple):
    """The bulk `ess` to reach and the `seconds` to take, from the moment that it `began`."""

    ess: float | None = None
    seconds: float | None = None
    began: float = 0.0

    @classmethod
    def of(cls, ess: float | None, seconds: float | None) -> "Goal":
        """The user's goal, from now."""
        for name, value in (("ess", ess), ("seconds", seconds)):
            positive_or_none(name, str(value) if isinstance(value, bool) else value)
        goal = cls(ess and float(ess), seconds and float(seconds), time.monotonic())
        if seconds is not None:  # The slow import that diagnostics need, before time is shared out.
            importlib.import_module("arviz_stats.base")
        return goal

    @property
    def is_set(self) -> bool:
        return self.ess is not None or self.seconds is not None

    def seconds_left(self) -> float:
        """The time until the run should end, which is infinite if it has no limit."""
        if self.seconds is None:
            return math.inf
        return max(self.began + self.seconds - time.monotonic(), 0.0)

    def start_deadlines(self) -> Deadlines:
        """The deadlines of a start that begins now."""
        now, left = time.monotonic(), self.seconds_left()
        return Deadlines(now + HURRY * left, now + START * left)

    def warm_up_seconds(self) -> float:
        """How long a warm-up that begins now may take."""
        return WARM_UP * self.seconds_left()

    def size(
        self,
        sampler: Sampler,
        target: Target,
        chains: int | None,
        draws: int | None,
        warmup: int | None,
    ) -> RunSize:
        """The run that was asked for. With a goal, its `draws` are only a bound."""
        usual = sampler.size(target, chains, draws, warmup)
        if not self.is_set:
            return usual
        if not sampler.is_markov_chain:
            raise ModelError(
                f"`ess` and `seconds` are for Markov chains, and {type(sampler).__name__} does "
                "not run any. Ask for `draws`."
            )
        problems = target.metadata.problems
        wanted = max(QUICKEST_CHAINS, math.ceil((self.ess or 0) / ESS_OF_A_CHAIN))
        quickest = max(FEWEST_CHAINS, max(wanted, target.free_chains) // problems)
        size = sampler.size(target, chains or min(usual.chains, quickest), draws, warmup)
        if draws is not None:
            return size
        most = size.draws * (MORE_DRAWS if self.ess else MORE_DRAWS_IN_TIME)
        most = max(most, math.ceil(MORE_DRAWS * (self.ess or 0) / size.chains))
        fitting = MOST_DRAW_BYTES // target.memory(size.chains, 1)["draws"]
        return size._replace(draws=max(size.draws, min(most, fitting)))
