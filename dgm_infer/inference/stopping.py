"""When to stop drawing: at a number of draws, at an effective sample size, or in time."""

import math
import time
from collections.abc import Iterator, Sequence

from tqdm.auto import tqdm

from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.errors import listed
from dgm_infer.inference.plan import Plan
from dgm_infer.results.monitor import GOAL_R_HAT, Monitor, Worst
from dgm_infer.results.summary import FEWEST_DRAWS
from dgm_infer.results.trace import Trace

FIRST_LOOK = 32  # The fewest draws of each chain that are diagnosed.
LEAST_GROWTH, MOST_GROWTH = 1.05, 1.25  # Of the draws, from one look to the next.
HOPELESS, PATIENCE = 2.0, 0.05  # A goal past so many bounds is given up, after this share of one.
FINISHING = 2.5  # The time to make the result, as a multiple of that to decode and diagnose once.


class Stopping:
    """Sets the next number of draws, repeatedly, until the plan's goal is met or cannot be.

    Without `seconds`, that depends on the draws alone. So a seed repeats it, and a resumed run
    finds its place by looking again at the draws that it has.

    Args:
        sharers: The processes that hold other chains of these problems.
        ranks: All processes of the run, which stop together.

    Attributes:
        has_chosen: Whether it ended the run itself, perhaps short of the bound on draws.
        warnings: Why the goal was not met, if it was not.
    """

    def __init__(
        self, plan: Plan, traces: Sequence[Trace], sharers: ProcessGroup, ranks: ProcessGroup
    ) -> None:
        self._plan = plan
        self._goal = plan.request.goal
        self._traces = traces
        self._ranks = ranks
        self._monitor = Monitor(plan.target, plan.sampler, traces, sharers)
        self._finishing = 0.0  # Seconds for each draw of a chain.
        self.has_chosen = False
        self.warnings: list[str] = []

    @property
    def is_out_of_time(self) -> bool:
        """Whether only the time to make the result is left. A few draws are always made."""
        if self._goal.seconds is None or (made := len(self._traces[-1])) < FEWEST_DRAWS:
            return False
        return made * self._finishing >= self._goal.seconds_left()

    def counts(self, bound: int, thin: int, bar: tqdm) -> Iterator[int]:
        """The draws that each chain should have next, up to `bound`. It may end up with fewer."""
        goal = self._goal
        if not goal.is_set:
            yield bound
            return
        bound = min(self._ranks.exchange(bound))
        count = max(FIRST_LOOK, math.ceil((goal.ess or 0) / (2 * self._plan.size.chains)))
        cause = f"`draws` is {bound:,}" if self._plan.request.draws else "the draws reached a bound"
        for _ in range(bound):
            yield (count := min(count, bound))
            own = min(map(len, self._traces), default=bound)
            made = min(self._ranks.exchange(own))
            if made < count:
                late = any(self._ranks.exchange(bool(self._traces) and self.is_out_of_time))
                if not late:  # By Ctrl-C, or for a reason that the kernel gives.
                    return
                cause = f"the {goal.seconds:g} seconds ran out"
                break
            worst = self._look(count)
            needed = count * worst.shortfall
            self._show(bar, worst, thin * min(needed if goal.ess else bound, bound))
            if goal.ess and worst.shortfall <= 1:
                # A checkpoint may hold more draws than this goal needs, and all are returned.
                stored = max(self._ranks.exchange(own if self._traces else 0))
                if count == stored:
                    self.has_chosen = True
                    bar.total = bar.n
                    return
                count = stored
                continue
            if count == bound:
                break
            may_give_up = goal.ess and not self._plan.request.draws and made == count
            if may_give_up and count >= PATIENCE * bound and needed > HOPELESS * bound:
                cause = f"it would take far more than the bound of {bound:,}"
                break
            growth = min(max(worst.shortfall**0.7, LEAST_GROWTH), MOST_GROWTH) if goal.ess else 2
            count = math.ceil(count * growth)
        self.has_chosen = True
        bar.total = bar.n
        self._warn(made, cause)

    def _look(self, count: int) -> Worst:
        """The entry that stands furthest from the goal after `count` draws, on any rank."""
        begin, ess = time.monotonic(), self._goal.ess
        new = count - self._monitor.decoded
        self._monitor.extend(count)
        decoded = time.monotonic()
        if self._goal.seconds is not None:
            worst = self._monitor.glance()
            problems = sum(len(trace.indices) for trace in self._traces)
            diagnosing = problems * (time.monotonic() - decoded) / count
            self._finishing = (decoded - begin) / max(new, 1) + FINISHING * diagnosing
        if ess is not None:
            worst = self._monitor.first_to_fail(ess)
        return max(Worst(*each) for each in self._ranks.exchange(list(worst)))

    def _show(self, bar: tqdm, worst: Worst, total: float) -> None:
        """Show the ESS so far, and set the total from which the bar gives the time left."""
        goal = self._goal
        if goal.seconds is not None and (rate := bar.format_dict["rate"]):
            total = min(total, bar.n + rate * goal.seconds_left())
        bar.total = max(bar.n + 1, math.ceil(total))
        wanted = f" of {goal.ess:,.0f}" if goal.ess else ""
        bar.set_postfix_str(f"ESS {worst.ess:,.0f}{wanted}, R-hat {worst.r_hat:.3f}")

    def _warn(self, made: int, cause: str) -> None:
        ess, asked = self._goal.ess, self._plan.request.draws
        if ess is None:
            if asked and made < asked:
                self.warnings.append(f"Returning {made:,} of {asked:,} draws, because {cause}.")
            return
        aim = f"The goal of {ess:,.0f} effective samples at R-hat under {GOAL_R_HAT} was not met"
        aim += f" in {made:,} draws of each chain, because {cause}"
        advice = (
            "Allow more `draws` or `seconds`. If R-hat does not fall, the chains may be in "
            "separate modes: try `SimulatedTempering()`."
        )
        if made < 2 * FEWEST_DRAWS:
            self.warnings.append(f"{aim}. {advice}")
            return
        self._monitor.extend(made)
        shares = self._ranks.exchange([list(each) for each in self._monitor.failures(ess)])
        messages = {
            each.problem: f"{aim}: {each.label} has {each.ess:,.0f} at R-hat {each.r_hat:.3f}. "
            + advice
            for each in (Worst(*fields) for share in shares for fields in share)
        }
        if messages:
            self.warnings.append(listed(messages, self._plan.target.metadata.batch))
