"""The pictures of a pose's posterior: for one picture, and for a clip."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from dgm_infer.models.skeleton import NAMES, PARENTS

SHOWN_DRAWS, SHOWN_FRAMES = 48, 10
COLOURS = {"left": "tab:blue", "right": "tab:orange", "middle": "0.3"}
BONE_COLOURS = [COLOURS.get(name.split("_")[0], COLOURS["middle"]) for name in NAMES[1:]]


class Drawn(NamedTuple):
    """One picture's keypoints and posterior."""

    pixels: Tensor  # (view, 19, 2)
    distrusted: Tensor  # (view, 19)
    reprojected: Tensor  # (chain, draw, view, 19, 2)
    joints: Tensor  # (chain, draw, 19, 3)


def evenly_spaced(items: Sequence[int], most: int = SHOWN_FRAMES) -> list[int]:
    return [items[k] for k in np.unique(np.linspace(0, len(items) - 1, most).astype(int))]


def pose_figure(drawn: Drawn, title: str) -> Figure:
    """The keypoints of each view over their reprojections, and the body from the front and side."""
    views = len(drawn.pixels)
    figure = Figure(figsize=(4 * (views + 2), 5.4), layout="constrained")
    *pictures, front, side = figure.subplots(1, views + 2)
    for view, axes in enumerate(pictures):
        _keypoints(axes, drawn, view, size=28)
        which = f", view {view + 1}" if views > 1 else ""
        axes.set(title=f"Keypoints and reprojections{which}")
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
    _bodies([(front, side, _some_draws(drawn.joints))])
    front.set(title="From the camera", xlabel="right (m)", ylabel="up (m)")
    side.set(title="From the side", xlabel="towards the camera (m)")
    return _titled(figure, title, bool(drawn.distrusted.any()))


def clip_figure(frames: Sequence[tuple[int, Drawn]], title: str) -> Figure:
    """A column for each numbered frame: its first view's keypoints, and the body from two sides."""
    figure = Figure(figsize=(max(6.0, 1 + 1.6 * len(frames)), 8.4), layout="constrained")
    pictures, fronts, sides = figure.subplots(3, len(frames), squeeze=False)
    for axes, (number, drawn) in zip(pictures, frames, strict=True):
        _keypoints(axes, drawn, 0, size=14)
        axes.set(title=f"Frame {number}", xticks=[], yticks=[])
    _bodies(list(zip(fronts, sides, (_some_draws(x.joints) for _, x in frames), strict=True)))
    for axes in (*fronts[1:], *sides[1:]):
        axes.set(yticklabels=[])
    pictures[0].set(ylabel="Keypoints")
    fronts[0].set(ylabel="From the camera (m)")
    sides[0].set(ylabel="From the side (m)")
    return _titled(figure, title, any(bool(drawn.distrusted[0].any()) for _, drawn in frames))


def _some_draws(draws: Tensor) -> np.ndarray:
    """Draws that are evenly spaced through the chains, and not a selection."""
    flat = draws.flatten(0, 1)
    return flat[evenly_spaced(range(len(flat)), SHOWN_DRAWS)].numpy()


def _keypoints(axes: Axes, drawn: Drawn, view: int, size: float) -> None:
    _skeletons(axes, _some_draws(drawn.reprojected[:, :, view]))
    (x, y), stray = drawn.pixels[view].T.numpy(), drawn.distrusted[view].numpy()
    axes.scatter(x[~stray], y[~stray], s=size, c="crimson", edgecolors="white", zorder=3)
    axes.scatter(x[stray], y[stray], s=2 * size, c="black", marker="x", zorder=3)
    axes.invert_yaxis()


def _bodies(panels: Sequence[tuple[Axes, Axes, np.ndarray]]) -> None:
    """Draw each set of bodies from the front and from the side, all to one scale."""
    every = np.concatenate([bodies for *_, bodies in panels])
    radius, heights = 1.05 * np.abs(every[..., [0, 2]]).max(), every[..., 1]
    for front, side, bodies in panels:
        for axes, across in ((front, 0), (side, 2)):
            _skeletons(axes, bodies[..., [across, 1]])
            axes.set_adjustable("box")
            axes.set(xlim=(-radius, radius), ylim=(heights.min() - 0.1, heights.max() + 0.1))


def _titled(figure: Figure, title: str, has_distrusted: bool) -> Figure:
    figure.suptitle(title)
    keys = [Line2D([], [], color=COLOURS[name], label=name) for name in ("left", "right")]
    keys.append(Line2D([], [], color="crimson", marker="o", linestyle="", label="keypoint"))
    if has_distrusted:
        keys.append(Line2D([], [], color="black", marker="x", linestyle="", label="distrusted"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure


def _skeletons(axes: Axes, points: np.ndarray) -> None:
    bones = np.stack([points[:, list(PARENTS[1:])], points[:, 1:]], axis=2).reshape(-1, 2, 2)
    axes.add_collection(LineCollection(list(bones), colors=BONE_COLOURS, alpha=0.25, linewidths=1))
    axes.set_aspect("equal", adjustable="datalim")
    axes.autoscale_view()
