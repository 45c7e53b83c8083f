"""Keypoints and what is known of the cameras, as a problem to sample."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError
from dgm_infer.models.camera import View
from dgm_infer.models.pose import PoseModel
from dgm_infer.models.pretrained import pose_body
from dgm_infer.models.skeleton import NAMES
from dgm_infer.pose.keypoints import Keypoints
from dgm_infer.targets.conditioned.condition import condition
from dgm_infer.targets.conditioned.problem import Conditioned

NOISE = 0.02  # Metres at the body: the error of a keypoint with full confidence.
DISTANCES = (0.7, 1e4)  # The range of distances, in metres, that a focal length may imply.
LEFT_RIGHT = [
    (NAMES.index(f"left_{name}"), NAMES.index(f"right_{name}"))
    for name in ("shoulder", "hip", "knee")
]


class Scene(NamedTuple):
    """A problem, with its `pixels` (NaN where undetected) and their sds, both `(view, 19, 2)`."""

    problem: Conditioned
    pixels: Tensor
    noise: Tensor


def build_scene(
    seen: Sequence[Keypoints],
    *,
    focal_length: float | None = None,
    centre: Sequence[float] | None = None,
    rig: Any = None,
    noise: float | None = None,
) -> Scene:
    """Condition the pose model on one or two views. `infer_pose` describes the arguments."""
    body = pose_body()
    focal_length, noise = _positive("focal_length", focal_length), _positive("noise", noise)
    typical = PoseModel(body, [View(scale=1.0)]).simulate(256, seed=0)["joints"][..., :2]
    views = [
        _view(each, typical, focal_length, _read_centre(centre) or each.centre) for each in seen
    ]
    if rig is None:
        model = PoseModel(body, views)
    elif len(seen) < 2 or focal_length is None or views[0].centre is None:
        raise ModelError(
            "A `rig` needs a `second` view, a `focal_length` and a `centre`. Add them."
        )
    else:
        model = PoseModel(body, views[:1], _read_rig(rig))
    pixels = torch.stack([each.pixels for each in seen])
    scales = [(noise or NOISE * v.scale) / k.confidence for v, k in zip(views, seen, strict=True)]
    sd = torch.stack(scales)[..., None].expand_as(pixels)
    return Scene(condition(model, pixels, noise=sd), pixels, sd)


def _view(
    seen: Keypoints, typical: Tensor, focal_length: float | None, centre: tuple[float, float] | None
) -> View:
    """Centre the camera's prior on the person, whose size is judged against `typical` bodies."""
    pixels = seen.pixels[seen.detected]
    scale = float(pixels.var(0).sum() / typical[:, seen.detected].var(1).sum(-1).median()) ** 0.5
    if focal_length and not DISTANCES[0] < focal_length / scale < DISTANCES[1]:
        raise ModelError(
            f"A focal length of {focal_length:g} implies a distance of "
            f"{focal_length / scale:.2g} m. "
            "Give it in pixels: millimetres × the picture's width / the sensor's width."
        )
    leftwards = torch.stack([seen.pixels[a, 0] - seen.pixels[b, 0] for a, b in LEFT_RIGHT]).nansum()
    x, y = pixels.mean(0).tolist()
    return View((x, y), scale, bool(leftwards < 0), focal_length, centre)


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
