"""Which person is meant in a picture, and who is that person in the other frames of a clip."""

from collections.abc import Sequence

import numpy as np

from dgm_infer.errors import ModelError, whole_number
from dgm_infer.pose.frames import MAX_LISTED
from dgm_infer.pose.readers.detection import Detection

# From one frame to the next, a person's joints move less than this many times their own spread.
LARGEST_MOVE = 1.0
LONGEST_GAP = 4  # After more frames than this without the person, that allowance stops growing.


def present(people: Sequence[Detection]) -> list[Detection]:
    return [each for each in people if each.detected_count()]


def choose_person(
    where: str, people: Sequence[Detection], person: int | None, option: str
) -> Detection:
    """The person numbered `person`, or else the only one. Messages call that argument `option`."""
    if person is not None and whole_number(option, person, 0) < len(people):
        return people[person]
    counts = {index: n for index, each in enumerate(people) if (n := each.detected_count())}
    if not counts:
        raise ModelError(f"{where} holds no person with keypoints. Check the detector's output.")
    if person is None and len(counts) == 1:
        return people[next(iter(counts))]
    lines = [
        f"\n  {k}: {n} keypoints{_label(people[k])}" for k, n in list(counts.items())[:MAX_LISTED]
    ]
    if len(counts) > MAX_LISTED:
        lines.append("\n  ...")
    cause = f"holds several people ({len(counts)})" if person is None else f"has no person {person}"
    remedy = f"Choose one with `{option}=N`, or `--{option.replace('_', '-')} N`"
    raise ModelError(f"{where} {cause}. {remedy}:{''.join(lines)}")


def _label(person: Detection) -> str:
    x, y, _ = np.nanmedian(person.points(), axis=0)
    called = "" if person.track is None else f", called {person.track:.40}"
    return f" around ({x:.4g}, {y:.4g}){called}"


def follow(first: Detection, frames: dict[int, list[Detection]]) -> dict[int, Detection]:
    """`first`, who is in the first of `frames`, in each frame where they can be found.

    That goes by the source's tracks if it has any. Otherwise a person is who they were nearest to.
    """
    crowds = {number: present(people) for number, people in frames.items()}
    has_tracks = first.track is not None and all(
        len({each.track for each in people}) == len(people) for people in crowds.values()
    )
    # Tracks count wherever the source has places for several people, even if those never meet.
    if has_tracks and any(len(people) > 1 for people in frames.values()):
        return {k: x for k, people in crowds.items() for x in people if x.track == first.track}
    if all(len(people) < 2 for people in crowds.values()):
        return {number: people[0] for number, people in crowds.items() if people}
    return _by_nearness(first, crowds)


def _by_nearness(first: Detection, crowds: dict[int, list[Detection]]) -> dict[int, Detection]:
    (start, crowd), *later = crowds.items()
    found, last, gap = {start: first}, first, 0
    others = [each for each in crowd if each is not first]
    for number, people in later:
        gap = min(gap + 1, LONGEST_GAP)
        if not people:
            continue
        nearest = min(people, key=lambda each: _distance(last, each))
        move = _distance(last, nearest)
        if move > LARGEST_MOVE * gap**0.5 * _spread(last):
            continue
        if all(move <= _distance(other, nearest) for other in others):
            found[number], last, gap = nearest, nearest, 0
            others = [each for each in people if each is not nearest]
        else:  # It is someone else, who is followed meanwhile.
            others = people
    return found


def _distance(a: Detection, b: Detection) -> float:
    """The median distance between the joints that both have."""
    if len(a.rows) != len(b.rows) or a.names != b.names:
        return float(
            np.linalg.norm(np.subtract(*(np.nanmedian(x.points()[:, :2], 0) for x in (a, b))))
        )
    gaps = np.linalg.norm((a.points() - b.points())[:, :2], axis=1)
    return float(np.nanmedian(gaps)) if np.isfinite(gaps).any() else np.inf


def _spread(person: Detection) -> float:
    return float(np.nanvar(person.points()[:, :2], axis=0).sum() ** 0.5)
