"""Keypoints and what is known of the cameras, as a problem to sample."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError
from dgm_infer.models.camera import RING, RING_SD
from dgm_infer.models.pose import Body, PoseModel
from dgm_infer.models.pretrained import pose_body
from dgm_infer.models.skeleton import NAMES
from dgm_infer.pose.cameras import camera_priors, locate_person, pose_model
from dgm_infer.pose.keypoint_error import HeavyTails
from dgm_infer.pose.keypoints import Keypoints
from dgm_infer.targets.conditioned.condition import condition
from dgm_infer.targets.conditioned.problem import Conditioned

NOISE = 0.02  # Metres at the body: the error of a keypoint with full confidence.
CLIP_PARTICLES = 256  # The most that anneal for a frame. More would take most of a clip's time.


class Scene(NamedTuple):
    """A problem, with its `pixels` (NaN where undetected) and their sds, both `(view, 19, 2)`.

    For a clip it is a batch, and both have a leading axis whose numbers are `frames`.
    """

    problem: Conditioned
    pixels: Tensor
    noise: Tensor
    is_gaussian: bool
    frames: list[int] | None
    notes: list[str]  # What was taken for granted in reading the keypoints.


def build_scene(
    seen: Sequence[Keypoints],
    *,
    focal_length: float | None = None,
    centre: Sequence[float] | None = None,
    rig: Any = None,
    noise: float | None = None,
    is_gaussian: bool = False,
    body: Body | None = None,
) -> Scene:
    """Condition the pose model on one or two views. `infer_pose` describes most arguments.

    The error has heavy tails unless it `is_gaussian`. The default `body` is the shipped one.
    """
    body = body or pose_body()
    frames = seen[0].frames
    if frames != seen[-1].frames:
        raise ModelError(
            "The two views have different frames. List those that both have in `frame`, as a range."
        )
    focal_length = _positive("focal_length", focal_length)
    noise = _positive("noise", noise)
    pixels = _stacked_pixels(seen)
    places = locate_person(pixels, body)
    model = pose_model(body, camera_priors(seen, places, focal_length, centre), rig)
    confidence = torch.stack([each.confidence.reshape(len(pixels), -1) for each in seen], dim=1)
    usual_sd = noise or NOISE * places[..., 2:].nan_to_num(1.0)
    sd = (usual_sd / confidence)[..., None].expand_as(pixels)
    likelihood: Any = "gaussian" if is_gaussian else HeavyTails()
    if frames is None:
        pixels, sd = pixels[0], sd[0]
        problem = condition(model, pixels, noise=sd, likelihood=likelihood)
    else:
        problem = _condition_on_clip(model, pixels, sd, likelihood)
    notes = [note for each in seen for note in each.notes]
    return Scene(problem, pixels, sd, is_gaussian, frames, list(dict.fromkeys(notes)))


def _stacked_pixels(seen: Sequence[Keypoints]) -> Tensor:
    """Pixels `(frame, view, 19, 2)`. A frame is all NaN if any view lacks the person."""
    pixels = torch.stack([each.pixels.reshape(-1, len(NAMES), 2) for each in seen], dim=1)
    pixels[pixels.isnan().flatten(2).all(2).any(1)] = torch.nan
    if not pixels.isfinite().any():
        raise ModelError("No frame has the person in both views. Choose other frames or people.")
    return pixels


def _condition_on_clip(
    model: PoseModel, pixels: Tensor, sd: Tensor, likelihood: Any
) -> Conditioned:
    """A batch with a problem for each frame. `View` explains why `ring` is observed too."""
    model._most_particles = CLIP_PARTICLES
    if len(model.cameras) > 1:  # With fewer, a frame may end up mirrored in depth.
        model._fewest_particles = CLIP_PARTICLES
    data = {"x": pixels, "ring": pixels.new_full((len(pixels), len(model.cameras)), RING)}
    noises: dict[str, Any] = {"x": sd, "ring": RING_SD}
    return condition(model, data, noise=noises, likelihood={"x": likelihood}, batch=True)


def _positive(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    number = as_numbers(name, value)
    if number.numel() != 1 or not 0 < float(number) < torch.inf:
        raise ModelError(
            f"`{name}` is {value!r}. Pass a positive number of pixels, or leave it out."
        )
    return float(number)
