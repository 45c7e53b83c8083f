"""The picture of a pose's posterior."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from dgm_infer.models.skeleton import NAMES, PARENTS

SHOWN = 48  # The number of draws in the picture.
COLOURS = {"left": "tab:blue", "right": "tab:orange", "middle": "0.3"}
BONE_COLOURS = [COLOURS.get(name.split("_")[0], COLOURS["middle"]) for name in NAMES[1:]]


def pose_figure(pixels: Tensor, reprojected: Tensor, joints: Tensor, title: str) -> Figure:
    """Keypoints `(view, 19, 2)` over draws `(chain, draw, view, 19, 2)`, and `joints` in 3D.

    The draws shown are evenly spaced through the chains, not a selection.
    """
    views = len(pixels)
    figure = Figure(figsize=(4 * (views + 2), 5.4), layout="constrained")
    figure.suptitle(title)
    *pictures, front, side = figure.subplots(1, views + 2)
    flat = reprojected.flatten(0, 1).numpy()
    bodies = joints.flatten(0, 1).numpy()
    shown = np.unique(np.linspace(0, len(flat) - 1, SHOWN).astype(int))
    for view, axes in enumerate(pictures):
        _skeletons(axes, flat[shown, view])
        axes.scatter(*pixels[view].T.numpy(), s=28, c="crimson", edgecolors="white", zorder=3)
        which = f", view {view + 1}" if views > 1 else ""
        axes.set(title=f"Keypoints and reprojections{which}")
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
        axes.invert_yaxis()
    _skeletons(front, bodies[shown][..., [0, 1]])
    _skeletons(side, bodies[shown][..., [2, 1]])
    front.set(title="From the camera", xlabel="right (m)", ylabel="up (m)")
    side.set(title="From the side", xlabel="towards the camera (m)")
    radius = 1.05 * np.abs(bodies[shown][..., [0, 2]]).max()
    heights = bodies[shown][..., 1]
    for axes in (front, side):
        axes.set_adjustable("box")
        axes.set(xlim=(-radius, radius), ylim=(heights.min() - 0.1, heights.max() + 0.1))
    keys = [Line2D([], [], color=COLOURS[name], label=name) for name in ("left", "right")]
    keys.append(Line2D([], [], color="crimson", marker="o", linestyle="", label="keypoint"))
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _skeletons(axes: Axes, points: np.ndarray) -> None:
    bones = np.stack([points[:, list(PARENTS[1:])], points[:, 1:]], axis=2).reshape(-1, 2, 2)
    axes.add_collection(LineCollection(list(bones), colors=BONE_COLOURS, alpha=0.25, linewidths=1))
    axes.set_aspect("equal", adjustable="datalim")
    axes.autoscale_view()
