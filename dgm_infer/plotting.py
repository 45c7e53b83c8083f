"""Pictures of posteriors."""

import io
import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ROWS, COLUMNS = 4, 8  # The grid of posterior samples.
PATHS, PANELS = 40, 4  # About how many paths are drawn, and the most entries of each.
OBSERVED_COLOUR = (1.0, 0.75, 0.3)
HIDDEN_COLOUR = (0.22, 0.27, 0.38)


def plot(result: Result) -> "Figure":
    """Plot an SDE's posterior paths, or a grid of posterior images that complete an observed one.

    For other plots, use ArviZ on `result.to_arviz()`.
    """
    metadata = result._metadata
    if metadata.batch:
        raise ModelError("This is a batch. Plot one problem, `result.problem(index)`.")
    known = metadata.known.get(0)  # Of several outputs, the first is shown.
    if known is not None and metadata.times is not None and "path" in result:
        is_data = metadata.output == "x" and not metadata.is_measured and "x" in result
        is_data = is_data and not metadata.is_complex
        return _path_figure(result, *metadata.times, known.filled(math.nan) if is_data else None)
    if known is None or (pictures := _as_pictures(result._completed(metadata))) is None:
        raise ModelError(
            "Only pictures and an SDE's `path` have a plot here. Use ArviZ, as in "
            "`arviz.plot_pair(result.to_arviz())`."
        )
    mask = torch.zeros(pictures.shape[2:], dtype=torch.bool, device="cpu")
    image = pictures.mean((0, 1))
    if not metadata.is_measured:
        mask.view(-1)[known.rows] = True
        image = known.data.reshape(mask.shape).nan_to_num()
    if pictures.min() < -0.5:  # The model works from -1 to 1.
        image, pictures = (image + 1) / 2, (pictures + 1) / 2
    title = repr(result).strip("<>")
    return inpainting_figure(image, mask, pictures, title, not metadata.is_measured)


def _as_pictures(outputs: Tensor) -> Tensor | None:
    """`outputs` as `(chain, draw, [channel,] height, width)`, or `None` if not pictures."""
    if outputs.is_complex():
        raise ModelError(
            "The output is complex. Plot the part that you want yourself, such as "
            "`result.completed().abs()`."
        )
    if outputs.ndim == 3 and math.isqrt(outputs.shape[2]) ** 2 == outputs.shape[2] >= 64:
        return outputs.unflatten(2, (math.isqrt(outputs.shape[2]), -1))
    has_channels = outputs.ndim == 5 and outputs.shape[2] in (1, 3)
    return outputs if outputs.ndim == 4 or has_channels else None


def _figure(width: float, height: float) -> "Figure":
    # Imported here, so that importing the library does not wait for Matplotlib.
    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        """A figure that a notebook displays, although `pyplot` does not know of it."""

        def _repr_png_(self) -> bytes:
            self.savefig(file := io.BytesIO(), format="png", dpi=80)
            return file.getvalue()

    return NotebookFigure(figsize=(width, height), layout="constrained")


def _path_figure(result: Result, times: Tensor, seen_at: Tensor, seen: Tensor | None) -> "Figure":
    """Posterior paths of the state's first entries, below panels of `x` with the data `seen`."""

    def thinned(name: str) -> Tensor:
        draws = result[name].flatten(0, 1)
        draws = draws[:: max(1, len(draws) // PATHS)]
        return draws.reshape(*draws.shape[:2], -1)[..., :PANELS].permute(2, 1, 0)

    panels = [(f"path[{k}]", times, curves, None) for k, curves in enumerate(thinned("path"))]
    data = [] if seen is None else zip(thinned("x"), seen.view(len(seen_at), -1).T, strict=False)
    shown = [(f"x[{k}]", seen_at, curves, dots) for k, (curves, dots) in enumerate(data)] + panels
    figure = _figure(10, 1.7 * len(shown))
    column = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, (name, when, curves, dots) in zip(column, shown, strict=True):
        axes.plot(when, curves, color="tab:blue", alpha=0.25, linewidth=0.7)
        axes.set_ylabel(name)
        if dots is not None:
            axes.plot(when, dots, ".", color="darkorange")
    axes.set_xlabel("time")
    return figure


def inpainting_figure(
    image: Tensor, mask: Tensor, completed: Tensor, title: str, has_original: bool = True
) -> "Figure":
    """The observation, completions `(chain, draw, [channel,] height, width)`, their mean and sd.

    The completions shown are the chains' latest draws, not a selection.
    """
    figure = _figure(12, 4.6)
    figure.suptitle(title)
    axes = figure.subplot_mosaic(
        [["original", "observed", "draws"], ["mean", "sd", "draws"]], width_ratios=[1, 1, 4.3]
    )
    mask = mask.reshape(-1, *mask.shape[-2:]).any(0)
    _show(axes["original"], _coloured(image, torch.zeros_like(mask)), "Original")
    for name in ("original", "observed"):
        axes[name].set_visible(has_original)
    observed = np.where(mask[..., None].numpy(), _coloured(image, mask), HIDDEN_COLOUR)
    _show(axes["observed"], observed, "Observed (amber)")
    _show(axes["mean"], _coloured(completed.mean((0, 1)), mask), "Posterior mean")
    spread = completed.std((0, 1), correction=0).reshape(-1, *mask.shape).mean(0).numpy()
    figure.colorbar(axes["sd"].imshow(spread, cmap="magma", vmin=0, vmax=0.5), shrink=0.8)
    axes["sd"].set(title="Posterior sd", xticks=[], yticks=[])
    latest = completed[:, -ROWS * COLUMNS :].flip(1).transpose(0, 1).flatten(0, 1)
    tiles = np.ones((ROWS * COLUMNS, mask.shape[0] + 1, mask.shape[1] + 1, 3))
    for tile, draw in zip(tiles, latest, strict=False):
        tile[:-1, :-1] = _coloured(draw, mask)
    grid = np.vstack([np.hstack(list(row)) for row in np.split(tiles, ROWS)])
    _show(axes["draws"], grid[:-1, :-1], "Posterior samples")
    return figure


def _coloured(image: Tensor, mask: Tensor) -> np.ndarray:
    grey = image.clamp(0, 1).reshape(-1, *mask.shape).permute(1, 2, 0).numpy()
    return np.where(mask.numpy()[..., None], (0.15 + 0.85 * grey) * OBSERVED_COLOUR, grey)


def _show(axes: "Axes", pixels: np.ndarray, title: str) -> None:
    axes.imshow(pixels, interpolation="nearest")
    axes.set(title=title, xticks=[], yticks=[])
