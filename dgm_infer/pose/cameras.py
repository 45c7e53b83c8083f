"""Fit the cameras' priors to the keypoints, and check what the user says of the cameras."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError
from dgm_infer.models.camera import View
from dgm_infer.models.pose import Body, PoseModel
from dgm_infer.models.skeleton import NAMES
from dgm_infer.pose.keypoints import Keypoints

DISTANCES = (0.7, 1e4)  # The range of distances, in metres, that a focal length may imply.
# A keypoint says nothing of the person's size if it is this many times as far from the others as it
# is in nearly all typical bodies.
FARTHEST = 1.25
LEFT_RIGHT = [
    (NAMES.index(f"left_{name}"), NAMES.index(f"right_{name}"))
    for name in ("shoulder", "hip", "knee")
]


def locate_person(pixels: Tensor, body: Body) -> Tensor:
    """The person's x, y and pixels per metre, `(frame, view, 3)`, or NaN where they are absent.

    `pixels` is `(frame, view, 19, 2)`. The scale compares it with prior draws of `body`.
    """
    typical = PoseModel(body, [View(scale=1.0)]).simulate(256, seed=0)["joints"][..., :2]
    places = [_place(each, typical) for each in pixels.flatten(0, 1)]
    return torch.stack(places).unflatten(0, pixels.shape[:2])


def camera_priors(
    seen: Sequence[Keypoints],
    places: Tensor,
    focal_length: float | None,
    centre: Sequence[float] | None,
) -> list[View]:
    """A `View` for each of `seen`, centred on the `places` that `locate_person` gave."""
    given_centre = _read_centre(centre)
    views = []
    for each, own_places in zip(seen, places.unbind(1), strict=True):
        from_behind = None if each.frames else _is_from_behind(each.pixels)
        views.append(_view(own_places, from_behind, focal_length, given_centre or each.centre))
    return views


def pose_model(body: Body, views: Sequence[View], rig: Any) -> PoseModel:
    """The model with a camera for each view, or with a second camera that a `rig` fixes."""
    first = views[0]
    if rig is None:
        return PoseModel(body, views, is_aimed=first.centre is not None)
    if len(views) < 2 or first.focal_length is None or first.centre is None:
        raise ModelError(
            "A `rig` needs a `second` view, a `focal_length` and a `centre`. Add them."
        )
    return PoseModel(body, [first], _read_rig(rig))


def _place(pixels: Tensor, typical: Tensor) -> Tensor:
    """A person's x and y, and the pixels in a metre as judged against `typical` bodies."""
    if not (kept := pixels[:, 0].isfinite()).any():
        return pixels.new_full((3,), torch.nan)
    kept[kept.clone()] = _inliers(pixels[kept], typical[:, kept].to(pixels.dtype))
    scale = (pixels[kept].var(0).sum() / typical[:, kept].var(1).sum(-1).median()).sqrt()
    return torch.cat([pixels[kept].mean(0), scale[None]])


def _inliers(pixels: Tensor, typical: Tensor) -> Tensor:
    """Which of `pixels` are not far from the rest, by medians that a stray one hardly moves."""
    seen, usual = torch.cdist(pixels, pixels), torch.cdist(typical, typical)
    scale = (seen / usual.median(0).values).nanmedian()
    longest = usual.median(-1).values.quantile(0.99, dim=0)
    is_near = seen.median(-1).values <= FARTHEST * scale * longest
    if scale > 0 and pixels[is_near].std(0).nansum() > 0:
        return is_near
    return torch.ones_like(is_near)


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
