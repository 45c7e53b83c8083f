"""`Adapter`: the tuning of a kernel, and the one schedule of windows that every adapter follows."""

from typing import Any, Generic, NamedTuple, TypeVar

import torch

from dgm_infer.distributed.group import ALONE, ProcessGroup
from dgm_infer.mcmc.kernel import Kernel, State
from dgm_infer.targets.base import Start

Tuning = TypeVar("Tuning")


class Window(NamedTuple):
    """Where an iteration of the warm-up falls."""

    number: int  # From 0.
    later: int  # The windows after this one.
    place: int  # The iterations of this window before this one.
    length: int
    iterations_left: int  # In the whole warm-up, with this one.


def window_at(iteration: int, iterations: int, most: int, shortest: int) -> Window:
    """The window of `iteration`, among up to `most` of even length and at least `shortest`."""
    windows = max(1, min(most, iterations // shortest))
    place = iteration
    for number in range(windows):
        if place < (length := (iterations + number) // windows):
            break
        place -= length
    return Window(number, windows - 1 - number, place, length, iterations - iteration)


class Adapter(Generic[State, Tuning]):
    """Changes the parameters in a kernel's state during warm-up. This base class changes none.

    What it gathers on the way is in its `tuning`: a dataclass, which its methods update in place
    and which a checkpoint stores under the names of its fields.

    Args:
        ranks: The processes that hold the problems' other chains, and share their statistics.
    """

    most_windows, shortest_window = 1, 1

    def __init__(self, kernel: Kernel[State], ranks: ProcessGroup = ALONE) -> None:
        self.kernel: Any = kernel
        self.ranks = ranks

    def init(self, state: State) -> Any:
        """The tuning of chains that have gathered nothing yet."""
        return None

    def first_guess(
        self, tuning: Tuning, state: State, start: Start, rng: torch.Generator
    ) -> State:
        """Set rough parameters after the start, also for a run with no warm-up. No rank waits."""
        return state

    def begin_window(self, tuning: Tuning, state: State) -> State:
        """Prepare for the first iteration of a window."""
        return state

    def step(
        self, tuning: Tuning, state: State, window: Window, rng: torch.Generator
    ) -> tuple[State, float]:
        """Move the chains once and learn from that. Also returns the mean rate of acceptance."""
        state, info = self.kernel.step(state, rng)
        return state, float(info.acceptance_rate.mean())

    def end_window(
        self, tuning: Tuning, state: State, window: Window, rng: torch.Generator
    ) -> State:
        """Make the changes that rest on a whole window's draws, such as that of a metric."""
        return state

    def window(self, iteration: int, iterations: int) -> Window:
        """The window of `iteration`, in a warm-up of `iterations`."""
        return window_at(iteration, iterations, self.most_windows, self.shortest_window)

    def catching_up(self, iteration: int, due: float, iterations: int) -> int:
        """The next iteration, for a warm-up that is at `iteration` and by now should be at `due`.

        It shortens windows, and once time is up it leaves out all but the last. A window that has
        begun always takes its last iteration, which ends it.
        """
        if iteration >= iterations:
            return iteration
        window = self.window(iteration, iterations)
        if window.place:
            return max(iteration, min(int(due), iteration + window.length - 1 - window.place))
        if due < iterations:
            return iteration
        return iterations - self.window(iterations - 1, iterations).length

    def advance(
        self, tuning: Tuning, state: State, window: Window, rng: torch.Generator
    ) -> tuple[State, float]:
        """One `step`, which begins or ends its window if it is the first or the last."""
        if window.place == 0:
            state = self.begin_window(tuning, state)
        state, rate = self.step(tuning, state, window, rng)
        if window.place == window.length - 1:
            state = self.end_window(tuning, state, window, rng)
        return state, rate
