"""Warm-up in windows, at whose ends the dynamics change."""

from typing import NamedTuple


class Moment(NamedTuple):
    """Where an iteration falls."""

    window: int
    later: int  # Windows after this one.
    place: int  # In the window.
    length: int

    @property
    def ends(self) -> bool:
        return self.place == self.length - 1


def moment(iteration: int, iterations: int, most: int, shortest: int) -> Moment:
    """Among up to `most` windows of even length."""
    windows = max(1, min(most, iterations // shortest))
    for window in range(windows):
        if iteration < (length := (iterations + window) // windows):
            break
        iteration -= length
    return Moment(window, windows - 1 - window, iteration, length)
