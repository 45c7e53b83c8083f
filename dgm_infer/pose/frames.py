"""The frames of a source, and which of them the argument `frame` asks for."""

import re
from collections.abc import Sequence
from itertools import islice
from numbers import Integral
from typing import Any

from dgm_infer.errors import ModelError, whole_number
from dgm_infer.pose.readers.detection import Detection

Frames = int | str | slice | Sequence[int]
MAX_FRAMES = 1000  # In one run.
MAX_LISTED = 20  # The most frames or people that a message lists.


def by_frame(people: Sequence[Detection]) -> dict[int, list[Detection]]:
    """`people` under their frames' numbers, in order.

    A frame keeps the source's number, which may be the last in a name such as `clip_0017.jpg`. If
    those do not tell the frames apart, they are counted from 0.
    """
    groups: dict[int | str | None, list[Detection]] = {}
    for each in people:
        groups.setdefault(each.frame, []).append(each)
    numbers = [found for key in groups if (found := _number_in(key)) is not None]
    if len(set(numbers)) < len(groups):
        return dict(enumerate(groups.values()))
    return dict(sorted(zip(numbers, groups.values(), strict=True), key=lambda pair: pair[0]))


def _number_in(key: int | str | None) -> int | None:
    if not isinstance(key, str):
        return key
    digits = re.findall(r"\d{1,18}", re.sub(r"\.[A-Za-z]\w*$", "", key))
    return int(digits[-1]) if digits else None


def read_frames(frame: Any) -> int | str | slice | list[int]:
    """The argument `frame`, checked. The text `"3"` becomes a number, and `"10:20"` a slice."""
    if isinstance(frame, str):
        if re.fullmatch(r"-?\d+", frame.strip()):
            frame = int(frame)
        elif re.fullmatch(r"-?\d*(:-?\d*){1,2}", frame.strip()):
            frame = slice(*(int(part) if part else None for part in frame.strip().split(":")))
        else:
            return frame
    if isinstance(frame, slice):
        start, stop = (
            x if x is None else whole_number("frame", x, 0) for x in (frame.start, frame.stop)
        )
        step = whole_number("frame's step", 1 if frame.step is None else frame.step, 1)
        return slice(start, stop, step)
    if (
        isinstance(frame, Integral)
        or not hasattr(frame, "__len__")
        or getattr(frame, "ndim", 1) == 0
    ):
        return whole_number("frame", frame, 0)
    _check_count(len(frame))
    return [whole_number("frame", each, 0) for each in getattr(frame, "tolist", lambda: frame)()]


def chosen_frames(
    where: str, frames: dict[int, list[Detection]], wanted: int | str | slice | list[int]
) -> list[int]:
    """The numbers that `wanted` stands for. A list may have some that the source skips."""
    if isinstance(wanted, slice):
        start = min(frames) if wanted.start is None else wanted.start
        stop = max(frames) + 1 if wanted.stop is None else wanted.stop
        found = [number for number in frames if number in range(start, stop, wanted.step)]
        missing = None if found else f"from {start} up to {stop}"
    elif isinstance(wanted, str):
        named = [k for k, (first, *_) in frames.items() if wanted in (first.frame, first.picture)]
        found = named[:1]
        missing = None if found else repr(wanted)
    elif isinstance(wanted, int):
        found = [wanted]
        missing = None if wanted in frames else str(wanted)
    else:
        first, last = min(frames), max(frames)
        found = wanted
        missing = next((str(k) for k in wanted if not first <= k <= last), None)
    if missing is not None:
        raise ModelError(f"{where} has no frame {missing}. It holds {described(frames)}")
    _check_count(len(found))
    return found


def _check_count(count: int) -> None:
    if not 0 < count <= MAX_FRAMES:
        raise ModelError(
            f"`frame` stands for {count:,} frames, and a run takes 1 to {MAX_FRAMES:,}. Pass a "
            "range such as `range(0, 300, 5)`, or `--frame 0:300:5`."
        )


def described(frames: dict[int, list[Detection]]) -> str:
    """The end of a message that says which frames there are, and how to choose."""
    first, last = min(frames), max(frames)
    if len(frames) == 1:
        return f"one picture, numbered {first}. Leave `frame` out."
    most = max(sum(bool(each.rows) for each in people) for people in frames.values())
    crowd = "one person" if most == 1 else f"up to {most} people"
    text = (
        f"{len(frames):,} frames, numbered {first} to {last}, with {crowd} in each. Choose one "
        f"with `frame={first}` or `--frame {first}`, or several with "
        f"`frame=slice({first}, {last + 1})` or `--frame {first}:{last + 1}`."
    )
    if most > 1:
        text += " Among several people in a frame, choose with `person=N` or `--person N`."
    if last - first >= len(frames):
        listed = ", ".join(map(str, islice(frames, MAX_LISTED)))
        if len(frames) > MAX_LISTED:
            listed += " and more"
        text += f" The frames are {listed}."
    return text
