"""`infer_pose`, and the `Pose` that it returns."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from dgm_infer.errors import ConvergenceWarning, ModelError
from dgm_infer.inference.sample import sample
from dgm_infer.models.skeleton import NAMES, PARENTS
from dgm_infer.pose.keypoints import Source, read_keypoints
from dgm_infer.pose.report import assess
from dgm_infer.pose.scene import Scene, build_scene
from dgm_infer.results.diagnostics import judge_mixing
from dgm_infer.results.result import Result
from dgm_infer.samplers.constrained.samplers import ConstrainedHMC
from dgm_infer.samplers.hmc import HMC
from dgm_infer.storage import write_npz

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHAINS = 64  # Few and long, so that each can cross between poses.
FORMAT_VERSION = 1  # The version of the file that `Pose.save` writes.
AXES = "x right, y up, z towards the first camera; the origin is the pelvis"


class Pose:
    """The posterior of a 3D pose. Print it for a report on fit, mixing and depth ambiguity.

    Attributes:
        joints: `(chain, draw, 19, 3)`, in metres from the pelvis: x to the right, y up and z
            towards the first camera.
        joint_names: The names of the 19 joints.
        result: The run, with the model's other variables and its diagnostics.
    """

    joint_names = NAMES

    def __init__(self, scene: Scene, result: Result) -> None:
        self.result = result
        self._pixels = scene.pixels
        self.joints: Tensor = result["joints"]
        self._reprojected = result["x"].reshape(self.joints.shape[:2] + scene.pixels.shape)
        errors = ((self._reprojected - scene.pixels) / scene.noise)[:, :, ~scene.pixels.isnan()]
        self._report = assess(self.joints, errors, judge_mixing(result))

    def __repr__(self) -> str:
        return "\n".join(self._report.lines)

    def plot(self) -> "Figure":
        """The keypoints with their reprojections, and the skeletons from the front and the side."""
        # Imported here, so that importing the library does not wait for Matplotlib.
        from dgm_infer.pose.figure import pose_figure

        report = self._report
        title = (
            f"Posterior poses by {type(self.result.sampler).__name__}: {report.verdict} "
            f"(R-hat {report.r_hat:.2f}), reprojection error {report.fit:.1f} sd"
        )
        return pose_figure(self._pixels, self._reprojected, self.joints, title)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the joints, with their names, parents and units, for `numpy.load`."""
        path = Path(path)
        if path.suffix.lower() != ".npz":
            raise ModelError(f"Cannot save as {path.name}. End the name in .npz.")
        arrays = {"format_version": FORMAT_VERSION, "joints": self.joints.numpy()}
        legend = {"joint_names": NAMES, "parents": PARENTS, "units": "m", "axes": AXES}
        write_npz(path, arrays | legend, compress=False)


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
    **options: Any,
) -> Pose:
    """Sample the 3D poses that fit a person's 2D keypoints.

    Args:
        keypoints: The path of an OpenPose, COCO or CSV file, or a dict from joint names to
            `(x, y)` or `(x, y, confidence)`. They are in pixels, with y downwards.
        person: Which of the file's people, from 0.
        second: The keypoints of another view at the same moment.
        second_person: Which of the people in `second`.
        focal_length: In pixels, of every view. By default it is inferred.
        centre: The pixel on the lens's axis. By default the picture's centre if the file gives its
            size, else the pelvis.
        rig: Where the second camera is: the metres that it stands to the right of the first, or
            OpenCV's 3×4 `[R | t]` from the first to the second. By default it is inferred.
        noise: The error in pixels of a keypoint with confidence 1; it is divided by the
            confidence. By default, the equivalent of 2 cm at the body.
        sampler: Passed to `sample`, as are the remaining `options`.
    """
    seen = [read_keypoints(keypoints, person)]
    if second is not None:
        seen.append(read_keypoints(second, second_person, "second_person"))
    elif second_person is not None:
        raise ModelError("`second_person` picks from a second view. Give `second` too.")
    scene = build_scene(seen, focal_length=focal_length, centre=centre, rig=rig, noise=noise)
    with warnings.catch_warnings():
        # The report gives the verdict on mixing, in terms of poses.
        warnings.filterwarnings("ignore", "The chains disagree|There are only", ConvergenceWarning)
        run: dict[str, Any] = {} if isinstance(sampler, ConstrainedHMC) else {"chains": CHAINS}
        pose = Pose(scene, sample(scene.problem, sampler, **(run | options)))
    for message in pose._report.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return pose
