"""`infer_pose`: from keypoints to a `Pose`."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ConvergenceWarning, ModelError
from dgm_infer.inference.sample import sample
from dgm_infer.pose.frames import Frames
from dgm_infer.pose.keypoints import read_keypoints
from dgm_infer.pose.pose import Pose
from dgm_infer.pose.readers.sources import Source
from dgm_infer.pose.scene import Scene, build_scene
from dgm_infer.samplers.constrained.samplers import ConstrainedHMC
from dgm_infer.samplers.hmc import HMC
from dgm_infer.targets.problem import Capability

CHAINS = 64  # Few and long, so that each can cross between poses.
CLIP_CHAINS, CLIP_DRAWS = 16, 200  # For each frame of a clip.


def infer_pose(
    keypoints: Source,
    *,
    person: int | None = None,
    second: Source | None = None,
    second_person: int | None = None,
    focal_length: float | None = None,
    centre: Sequence[float] | None = None,
    rig: Any = None,
    noise: float | None = None,
    sampler: HMC | ConstrainedHMC | None = None,
    image_size: Sequence[float] | None = None,
    frame: Frames | None = None,
    **options: Any,
) -> Pose:
    """Sample the 3D poses that fit a person's 2D keypoints.

    Args:
        keypoints: The path of a detector's JSON, label file or CSV, or of a folder with a file for
            each frame; a dict from joint names to `(x, y)` or `(x, y, confidence)`; or an array of
            those in a detector's order. Coordinates are pixels or fractions of the picture's size,
            with y downwards.
        person: The index of the person in the frame, from 0. It is needed if there are several.
            Without `frame`, it counts through all the people in the file.
        second: The keypoints from a second camera at the same moment, in any form of `keypoints`.
        second_person: The index of the person in `second`.
        focal_length: The focal length in pixels, shared by both views. By default it is inferred.
        centre: The principal point `(x, y)` in pixels, where the lens's axis meets the picture. The
            default is the picture's centre if its size is known, and otherwise near the pelvis.
        rig: The position of the second camera: its distance in metres to the right of the first,
            or OpenCV's 3×4 matrix `[R | t]` from the first camera's coordinates to the second's. It
            needs `second`, `focal_length` and a known centre. By default it is inferred.
        noise: The standard deviation in pixels of a keypoint with confidence 1. It is divided by
            each keypoint's confidence. The default is the equivalent of 2 cm at the body.
        sampler: An `HMC` or a `ConstrainedHMC`. With `HMC`, the default, a keypoint's error has
            heavy tails, so an outlier counts for little. With `ConstrainedHMC` it is Gaussian.
        image_size: The picture's `(width, height)` in pixels, shared by both views. The default is
            the size in the file, if any. Coordinates that are fractions need a size.
        frame: The number or name of one picture in a source that has several. A range, slice or
            list of numbers selects a clip: one person is followed through those frames, and each
            frame gets its own posterior, in one batched run.
        **options: Passed to `sample`, such as `chains`, `draws`, `seed` and `device`.

    Returns:
        A `Pose`, with the draws of the joints and a report.

    Raises:
        ModelError: If the keypoints cannot be read, or an argument is invalid.

    Warns:
        ConvergenceWarning: If the chains have not mixed, no pose fits the keypoints, or the person
            is missing from some frames of a clip.
    """
    picture: dict[str, Any] = {"frame": frame, "image_size": image_size}
    seen = [read_keypoints(keypoints, person, **picture)]
    if second is not None:
        seen.append(read_keypoints(second, second_person, "second_person", **picture))
    elif second_person is not None:
        raise ModelError("`second_person` picks from a second view. Give `second` too.")
    is_gaussian = Capability.CONSTRAINT in getattr(sampler, "needs", Capability.NONE)
    cameras = {"focal_length": focal_length, "centre": centre, "rig": rig}
    scene = build_scene(seen, noise=noise, is_gaussian=is_gaussian, **cameras)
    pose = sample_pose(scene, sampler, **options)
    for message in pose._warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return pose


def sample_pose(scene: Scene, sampler: HMC | ConstrainedHMC | None, **options: Any) -> Pose:
    """Sample `scene` with the defaults of `infer_pose`, and leave its warnings to the caller."""
    run: dict[str, Any] = {}
    if not scene.is_gaussian:  # This likelihood does not need the float64 that others are given.
        run = {"chains": CHAINS, "dtype": torch.float32}
    if scene.frames is not None:
        has_goal = options.get("ess") is not None or options.get("seconds") is not None
        run |= {"chains": CLIP_CHAINS} | ({} if has_goal else {"draws": CLIP_DRAWS})
    if options.get("init") is not None:
        options["init"] = _with_aim(as_numbers("init", options["init"]), scene.problem.generator)
    with warnings.catch_warnings():
        # The report gives the verdict on mixing in terms of poses, and names the frames left out.
        said = (
            r"(Problems? [^:]*: )?(The chains disagree|There are only)|Not sampled\. .*Nothing is"
        )
        warnings.filterwarnings("ignore", said, ConvergenceWarning)
        return Pose(scene, sample(scene.problem, sampler, **(run | options)))


def _with_aim(init: Tensor, model: Any) -> Tensor:
    """`init`, with zeros for the inputs that turn the camera if it leaves those out."""
    is_short = init.ndim and init.shape[-1] == model.input_dim - model.aim_inputs
    return pad(init, (0, model.aim_inputs)) if is_short else init
