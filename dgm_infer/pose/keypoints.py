"""One person's keypoints on the skeleton, in pixels, in one picture or through a clip."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError
from dgm_infer.models.skeleton import NAMES
from dgm_infer.pose.frames import Frames, by_frame, chosen_frames, described, read_frames
from dgm_infer.pose.joint_names import EARS, canonical, standard_names
from dgm_infer.pose.layouts import layout_of
from dgm_infer.pose.people import choose_person, follow, present
from dgm_infer.pose.readers.detection import Detection, Size, picture_size
from dgm_infer.pose.readers.sources import Source, name_of, read_source

FEWEST_JOINTS = 6
FITTED_PEOPLE = 12  # The most whose shapes decide between two layouts.
LARGEST_FRACTION = 3.0  # A landmark may lie outside the picture, but most have less than this.
LEAST_NEGATIVE = 0.2  # Small coordinates are not fractions if this share on each axis is negative.
# Each detector places these joints by a rule of its own, so their confidence is scaled down.
CONFIDENCE_FACTORS = {"neck": 0.5, "pelvis": 0.5, "spine": 0.5, "head": 0.5}


class Keypoints(NamedTuple):
    """Pixels `(19, 2)`, NaN where undetected, and confidences `(19,)` of at most 1.

    For a clip, both have a leading axis, whose numbers are `frames`. A frame that lacks the person
    or has too few of their joints is all NaN.
    """

    pixels: Tensor
    confidence: Tensor
    centre: tuple[float, float] | None  # The picture's centre, if its size is known.
    frames: list[int] | None = None
    notes: tuple[str, ...] = ()  # What was taken for granted in reading them, for the report.

    @property
    def detected(self) -> Tensor:
        return ~self.pixels[..., 0].isnan()


def read_keypoints(
    source: Source,
    person: int | None,
    option: str = "person",
    *,
    frame: Frames | None = None,
    image_size: Any = None,
) -> Keypoints:
    """The keypoints of the person numbered `person`. Messages call that argument `option`."""
    size = _read_size(image_size)
    where = name_of(source)
    wanted = None if frame is None else read_frames(frame)
    people = read_source(source, wanted is not None)
    if wanted is None or not people:
        return _from_whole_source(where, people, person, option, size)
    frames = by_frame(people)
    numbers = chosen_frames(where, frames, wanted)
    if isinstance(wanted, int | str):
        where = f"Frame {numbers[0]} of {_lower(where)}" if len(frames) > 1 else where
        chosen = choose_person(where, frames[numbers[0]], person, option)
        return _one_picture(where, chosen, people, size)
    start = next((k for k in sorted(numbers) if present(frames.get(k, []))), min(numbers))
    lead = choose_person(f"Frame {start} of {_lower(where)}", frames.get(start, []), person, option)
    followed = follow(lead, {k: frames[k] for k in frames if start <= k <= max(numbers)})
    clip = _clip(where, [followed.get(k, Detection(())) for k in numbers], people, size)
    return clip._replace(frames=numbers)


def _lower(where: str) -> str:
    """The name of a source in the middle of a sentence."""
    return where.lower() if where in ("The array", "The dict") else where


def _from_whole_source(
    where: str, people: list[Detection], person: int | None, option: str, size: Size | None
) -> Keypoints:
    """With no frame asked for, `person` counts through all of them."""
    frames = by_frame(people)
    first_two = islice(filter(Detection.detected_count, people), 2)
    if person is None and len(frames) > 1 and len(list(first_two)) > 1:
        raise ModelError(f"{where} holds {described(frames)}")
    chosen = choose_person(where, people, person, option)
    found = _one_picture(where, chosen, people, size)
    if len(frames) == 1:
        return found
    number = next(k for k, crowd in frames.items() if any(x is chosen for x in crowd))
    return found._replace(notes=(f"The keypoints are of frame {number}.", *found.notes))


def _one_picture(
    where: str, person: Detection, everyone: Sequence[Detection], size: Size | None
) -> Keypoints:
    found = _on_skeleton(where, [person], everyone, size)
    found = found._replace(pixels=found.pixels[0], confidence=found.confidence[0])
    if (count := int(found.detected.sum())) < FEWEST_JOINTS:
        raise _too_few(where, f"has {count} of the skeleton's", found)
    if not found.pixels[found.detected].std(0).any():
        raise ModelError(f"{where}: every joint is at one point. Give each its pixel coordinates.")
    return found


def _clip(
    where: str, person: Sequence[Detection], everyone: Sequence[Detection], size: Size | None
) -> Keypoints:
    found = _on_skeleton(where, person, everyone, size)
    for pixels, detected in zip(found.pixels, found.detected, strict=True):
        if detected.sum() < FEWEST_JOINTS or not pixels[detected].std(0).any():
            pixels.fill_(torch.nan)
    if not found.detected.any():
        raise _too_few(where, "lacks them in every one of those frames", found)
    return found


def _too_few(where: str, lack: str, found: Keypoints) -> ModelError:
    cause = f"{where}: too few joints. A pose needs {FEWEST_JOINTS}, and the person {lack}."
    return ModelError(" ".join([cause, *found.notes, "Choose another person, or add joints."]))


def _on_skeleton(
    where: str, people: Sequence[Detection], everyone: Sequence[Detection], size: Size | None
) -> Keypoints:
    """`people` as the frames of a clip. The shapes of `everyone` in the source tell its layout."""
    sizes = {size or each.size for each in people if each.rows}
    if len(sizes) > 1:
        raise ModelError(f"{where} has pictures of several sizes. Take one `frame` at a time.")
    is_given = size is not None
    size = next(iter(sizes), None)
    points = [each.points() for each in people]
    stretch = _pixels_per_unit(where, np.concatenate(points)[:, :2], size, is_given)
    table = np.full((len(people), len(NAMES), 3), np.nan)
    namings: dict[tuple[tuple[str, ...] | None, int], tuple[Sequence[str], str]] = {}
    for rows, each, own in zip(table, people, points, strict=True):
        if not len(own):
            continue
        if (key := (each.names, len(own))) not in namings:
            namings[key] = _naming(where, each, everyone, stretch)
        found = dict(zip(namings[key][0], own * [*stretch, 1], strict=True))
        if all(ear in found and np.isfinite(found[ear][0]) for ear in EARS):
            ears = np.stack([found[ear] for ear in EARS])
            found["head"] = np.append(ears[:, :2].mean(0), ears[:, 2].min())
        for index, name in enumerate(NAMES):
            rows[index] = found.get(name, np.nan)
    values = torch.from_numpy(table)
    trust = values.new_tensor([CONFIDENCE_FACTORS.get(name, 1.0) for name in NAMES])
    notes = tuple(dict.fromkeys(note for _, note in namings.values() if note))
    centre = size and (size[0] / 2, size[1] / 2)
    return Keypoints(values[..., :2], values[..., 2].nan_to_num(1.0) * trust, centre, None, notes)


def _naming(
    where: str, person: Detection, everyone: Sequence[Detection], stretch: Size
) -> tuple[Sequence[str], str]:
    """The standard names of a person's rows, and a note on how they were found."""
    if person.names is not None:
        unknown = [name for name in person.names if not canonical(name)]
        listed = ", ".join(f"{name:.30}" for name in unknown[:6])
        if len(unknown) > 6:
            listed += " and more"
        note = f"These names are not known, so their keypoints are left out: {listed}."
        return standard_names(person.names, person.is_data_set), note if unknown else ""
    count = len(person.rows)
    alike = [each for each in everyone if each.names is None and len(each.rows) == count]
    sample = [person, *alike[:: max(1, len(alike) // FITTED_PEOPLE)][:FITTED_PEOPLE]]
    try:
        layout = layout_of([each.points()[:, :2] * stretch for each in sample])
    except ModelError as error:
        raise ModelError(f"Cannot read {_lower(where)}: {error}") from error
    return layout.names(count), f"The {count} keypoints were read in the order of {layout.source}."


def _pixels_per_unit(where: str, points: np.ndarray, size: Size | None, is_given: bool) -> Size:
    """The picture's `size` if `points` `(n, 2)` are fractions of it, and else ones."""
    if not len(points := points[np.isfinite(points[:, 0])]):
        return 1.0, 1.0
    is_small = np.quantile(np.abs(points).max(1), 0.75) <= LARGEST_FRACTION
    is_centred = (points < 0).mean(0).min() >= LEAST_NEGATIVE
    if is_small and not is_centred:
        if size is None:
            raise ModelError(
                f"{where} has normalised coordinates: fractions of the picture's width and height, "
                "as MediaPipe and YOLO give. Pass `image_size=(width, height)`, or `--image-size "
                "WIDTH HEIGHT`, in pixels."
            )
        return size
    if size and is_given and (is_small or ((points < 0) | (points > size)).any(1).mean() > 0.5):
        raise ModelError(
            f"{where} has most of its keypoints outside a picture of {size[0]:g} × {size[1]:g}, or "
            "measured from the body's middle. Give `image_size` as width and then height, or leave "
            "it out."
        )
    return 1.0, 1.0


def _read_size(image_size: Any) -> Size | None:
    if image_size is None:
        return None
    numbers = as_numbers("image_size", image_size)
    if numbers.shape != (2,) or (size := picture_size(*numbers.tolist())) is None:
        raise ModelError(f"`image_size` is {image_size!r}. Pass (width, height) in pixels.")
    return size
