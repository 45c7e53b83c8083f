"""The `Pose` that `infer_pose` returns."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.models.skeleton import NAMES, PARENTS
from dgm_infer.pose.clip_report import summarise
from dgm_infer.pose.report import Report, assess
from dgm_infer.pose.scene import Scene
from dgm_infer.results.diagnostics import judge_mixing
from dgm_infer.results.result import Result
from dgm_infer.storage import write_npz

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_FORMAT, CLIP_FORMAT = 1, 2  # The versions of the files that `Pose.save` writes.
AXES = "x right, y up, z towards the first camera; the origin is the pelvis"


class Pose:
    """The posterior of a 3D pose. Print it for a report on fit, mixing and depth ambiguity.

    Attributes:
        joints: `(chain, draw, 19, 3)`, in metres from the pelvis: x to the right, y up and z
            towards the first camera. A clip has a leading axis of frames, and NaN for a frame that
            lacks the person.
        joint_names: The names of the 19 joints.
        frames: The numbers of a clip's frames, or `None` for one picture.
        result: The `Result` of the run, with the model's other variables and the diagnostics. For
            a clip it is a batch, with a problem for each frame.
    """

    joint_names = NAMES

    def __init__(self, scene: Scene, result: Result) -> None:
        self.result = result
        self.frames = scene.frames
        self._scene = scene
        self.joints: Tensor = result["joints"]
        if self.frames is None:
            self._reports = {0: self._assessed(0)}
            lines, self._warnings = self._reports[0].lines, self._reports[0].warnings
        else:
            sampled = [k for k in range(len(self.frames)) if k not in result.refused]
            self._reports = {k: self._assessed(k) for k in sampled}
            lines, self._warnings = summarise(self.frames, self._reports)
        self._lines = [*scene.notes, *lines]

    def __repr__(self) -> str:
        return "\n".join(self._lines)

    def plot(self) -> "Figure":
        """Plot the keypoints with their reprojections, and skeletons from the front and side.

        Returns a Matplotlib figure. A clip is shown by up to ten evenly spaced frames.
        """
        # Imported here, so that importing the library does not wait for Matplotlib.
        from dgm_infer.pose.figure import Drawn, clip_figure, evenly_spaced, pose_figure

        def drawn(place: int) -> Drawn:
            result, pixels, _ = self._one_picture(place)
            distrusted = self._reports[place].suspects.distrusted
            return Drawn(pixels, distrusted, _reprojections(result, pixels), result["joints"])

        title = f"Posterior poses by {type(self.result.sampler).__name__}"
        if self.frames is not None:
            shown = evenly_spaced(list(self._reports))
            return clip_figure([(self.frames[k], drawn(k)) for k in shown], title)
        report = self._reports[0]
        figures = f"(R-hat {report.r_hat:.2f}), reprojection error {report.fit:.1f} sd"
        return pose_figure(drawn(0), f"{title}: {report.verdict} {figures}")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws of the joints to a file that `numpy.load` reads.

        It holds `joints`, `joint_names`, `parents`, `units`, `axes` and `format_version`, and for a
        clip also `frames`.

        Args:
            path: The file to write. Its name must end in `.npz`.
        """
        path = Path(path)
        if path.suffix.lower() != ".npz":
            raise ModelError(f"Cannot save as {path.name}. End the name in .npz.")
        arrays = {"format_version": PICTURE_FORMAT, "joints": self.joints.numpy()}
        if self.frames is not None:
            arrays |= {"format_version": CLIP_FORMAT, "frames": self.frames}
        legend = {"joint_names": NAMES, "parents": PARENTS, "units": "m", "axes": AXES}
        write_npz(path, arrays | legend, compress=False)

    def _one_picture(self, place: int) -> tuple[Result, Tensor, Tensor]:
        """The run, the pixels and their sds for the frame at `place`, or for the only picture."""
        if self.frames is None:
            return self.result, self._scene.pixels, self._scene.noise
        return self.result.problem(place), self._scene.pixels[place], self._scene.noise[place]

    def _assessed(self, place: int) -> Report:
        result, pixels, noise = self._one_picture(place)
        seen = _reprojections(result, pixels), pixels, noise
        return assess(result["joints"], *seen, judge_mixing(result), self._scene.is_gaussian)


def _reprojections(result: Result, pixels: Tensor) -> Tensor:
    """`(chain, draw, view, 19, 2)`."""
    drawn = result["x"]
    return drawn.reshape(drawn.shape[:2] + pixels.shape)
