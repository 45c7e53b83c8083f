"""Keypoints and what is known of the cameras, as a problem to sample."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError
from dgm_infer.models.camera import RING, RING_SD, View
from dgm_infer.models.pose import Body, PoseModel
from dgm_infer.models.pretrained import pose_body
from dgm_infer.models.skeleton import NAMES
from dgm_infer.pose.keypoint_error import HeavyTails
from dgm_infer.pose.keypoints import Keypoints
from dgm_infer.targets.conditioned.condition import condition
from dgm_infer.targets.conditioned.problem import Conditioned

NOISE = 0.02  # Metres at the body: the error of a keypoint with full confidence.
DISTANCES = (0.7, 1e4)  # The range of distances, in metres, that a focal length may imply.
# A keypoint says nothing of the person's size if it is this many times as far from the others as it
# is in nearly all typical bodies.
FARTHEST = 1.25
CLIP_PARTICLES = 256  # The most that anneal for a frame. More would take most of a clip's time.
LEFT_RIGHT = [
    (NAMES.index(f"left_{name}"), NAMES.index(f"right_{name}"))
    for name in ("shoulder", "hip", "knee")
]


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
    body, frames = body or pose_body(), seen[0].frames
    if frames != seen[-1].frames:
        raise ModelError(
            "The two views have different frames. List those that both have in `frame`, as a range."
        )
    focal_length, noise = _positive("focal_length", focal_length), _positive("noise", noise)
    typical = PoseModel(body, [View(scale=1.0)]).simulate(256, seed=0)["joints"][..., :2]
    pixels = torch.stack([each.pixels.reshape(-1, len(NAMES), 2) for each in seen], dim=1)
    pixels[pixels.isnan().flatten(2).all(2).any(1)] = torch.nan  # A frame needs every view.
    if not pixels.isfinite().any():
        raise ModelError("No frame has the person in both views. Choose other frames or people.")
    # By frame and view: the person's x and y, and the pixels in a metre.
    places = torch.stack([_place(x, typical) for x in pixels.flatten(0, 1)]).view(
        len(pixels), -1, 3
    )
    views = []
    for k, each in enumerate(seen):
        lens = focal_length, _read_centre(centre) or each.centre
        views.append(_view(places[:, k], None if frames else _is_from_behind(pixels[0, k]), *lens))
    if rig is None:
        model = PoseModel(body, views, is_aimed=views[0].centre is not None)
    elif len(seen) < 2 or focal_length is None or views[0].centre is None:
        raise ModelError(
            "A `rig` needs a `second` view, a `focal_length` and a `centre`. Add them."
        )
    else:
        model = PoseModel(body, views[:1], _read_rig(rig))
    confidence = torch.stack([each.confidence.reshape(len(pixels), -1) for each in seen], dim=1)
    sd = ((noise or NOISE * places[..., 2:].nan_to_num(1.0)) / confidence)[..., None].expand_as(
        pixels
    )
    likelihood: Any = "gaussian" if is_gaussian else HeavyTails()
    if frames is None:
        pixels, sd = pixels[0], sd[0]
        problem = condition(model, pixels, noise=sd, likelihood=likelihood)
    else:
        model._most_particles = CLIP_PARTICLES
        if len(model.cameras) > 1:  # With fewer, a frame may end up mirrored in depth.
            model._fewest_particles = CLIP_PARTICLES
        data = {"x": pixels, "ring": pixels.new_full((len(pixels), len(model.cameras)), RING)}
        noises: dict[str, Any] = {"x": sd, "ring": RING_SD}
        problem = condition(model, data, noise=noises, likelihood={"x": likelihood}, batch=True)
    notes = [note for each in seen for note in each.notes]
    return Scene(problem, pixels, sd, is_gaussian, frames, list(dict.fromkeys(notes)))


def _place(pixels: Tensor, typical: Tensor) -> Tensor:
    """A person's x and y, and the pixels in a metre as judged against `typical` bodies."""
    if not (kept := pixels[:, 0].isfinite()).any():
        return pixels.new_full((3,), torch.nan)
    kept[kept.clone()] = _within_reach(pixels[kept], typical[:, kept].to(pixels.dtype))
    scale = (pixels[kept].var(0).sum() / typical[:, kept].var(1).sum(-1).median()).sqrt()
    return torch.cat([pixels[kept].mean(0), scale[None]])


def _within_reach(pixels: Tensor, typical: Tensor) -> Tensor:
    """Which of `pixels` are not far from the rest, by medians that a stray one hardly moves."""
    seen, usual = torch.cdist(pixels, pixels), torch.cdist(typical, typical)
    scale = (seen / usual.median(0).values).nanmedian()
    reach = usual.median(-1).values.quantile(0.99, dim=0)
    is_near = seen.median(-1).values <= FARTHEST * scale * reach
    return (
        is_near if scale > 0 and pixels[is_near].std(0).nansum() > 0 else torch.ones_like(is_near)
    )


def _is_from_behind(pixels: Tensor) -> bool:
    return bool(torch.stack([pixels[a, 0] - pixels[b, 0] for a, b in LEFT_RIGHT]).nansum() < 0)


def _view(
    places: Tensor,
    from_behind: bool | None,
    focal_length: float | None,
    centre: tuple[float, float] | None,
) -> View:
    """Centre the camera's prior on the person's `places` `(frame, 3)`, wide enough for all."""
    places = places[places[:, 2].isfinite()]
    logs = torch.cat([places[:, :2], places[:, 2:].log()], dim=1)
    x, y, log_scale = ((logs.amax(0) + logs.amin(0)) / 2).tolist()
    across, down, zoom = ((logs.amax(0) - logs.amin(0)) / 2).tolist()
    scale = math.exp(log_scale)
    if focal_length and not DISTANCES[0] < focal_length / scale < DISTANCES[1]:
        raise ModelError(
            f"A focal length of {focal_length:g} implies a distance of "
            f"{focal_length / scale:.2g} m. "
            "Give it in pixels: millimetres × the picture's width / the sensor's width."
        )
    return View((x, y), scale, from_behind, focal_length, centre, (across, down, zoom))


def _positive(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    number = as_numbers(name, value)
    if number.numel() != 1 or not 0 < float(number) < torch.inf:
        raise ModelError(
            f"`{name}` is {value!r}. Pass a positive number of pixels, or leave it out."
        )
    return float(number)


def _read_centre(centre: Sequence[float] | None) -> tuple[float, float] | None:
    if centre is None:
        return None
    numbers = as_numbers("centre", centre)
    if numbers.shape != (2,) or not numbers.isfinite().all():
        raise ModelError(f"`centre` is {centre!r}. Pass (x, y) in pixels, such as half the size.")
    return float(numbers[0]), float(numbers[1])


def _read_rig(rig: Any) -> Tensor:
    """`[R | t]` `(3, 4)` in the model's axes, from a baseline in metres or OpenCV's `[R | t]`."""
    numbers = as_numbers("rig", rig)
    eye = torch.eye(4, dtype=numbers.dtype, device=numbers.device)
    if numbers.numel() == 1:
        numbers = eye[:3] - numbers.flatten() * eye[0, :3].outer(eye[3])
    if numbers.shape in ((12,), (3, 4)) and numbers.isfinite().all():
        matrix = numbers.reshape(3, 4)
        turn = matrix[:, :3]
        if (turn @ turn.T - eye[:3, :3]).abs().max() < 0.01 and turn.det() > 0:
            if not 1e-3 < matrix[:, 3].norm() < 50:
                raise ModelError(
                    "The `rig`'s cameras must be 1 mm to 50 m apart. Give it in metres."
                )
            flip = numbers.new_tensor([1, -1, -1, 1])
            return (flip[:3, None] * matrix * flip).float()
    raise ModelError(
        "`rig` is neither one number, the metres that the second camera stands to the right, "
        "nor a 3×4 matrix [R | t] with a rotation R. Pass one of those."
    )
