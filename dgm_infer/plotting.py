"""Pictures of posteriors."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

ROWS, COLUMNS = 4, 8
OBSERVED = (1.0, 0.75, 0.3)
HIDDEN = (0.22, 0.27, 0.38)


def inpainting_figure(image: Tensor, mask: Tensor, completed: Tensor, title: str) -> Figure:
    """The observation, completions `(chain, draw, height, width)`, their mean and their sd.

    The completions shown are the chains' latest draws, not a selection.
    """
    figure = Figure(figsize=(12, 4.6), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplot_mosaic(
        [["original", "observed", "draws"], ["mean", "sd", "draws"]], width_ratios=[1, 1, 4.3]
    )
    _show(axes["original"], _coloured(image, torch.zeros_like(mask)), "Original")
    observed = np.where(mask[..., None].numpy(), _coloured(image, mask), HIDDEN)
    _show(axes["observed"], observed, "Observed (amber)")
    _show(axes["mean"], _coloured(completed.mean((0, 1)), mask), "Posterior mean")
    spread = completed.std((0, 1), correction=0).numpy()
    figure.colorbar(axes["sd"].imshow(spread, cmap="magma", vmin=0, vmax=0.5), shrink=0.8)
    axes["sd"].set(title="Posterior sd", xticks=[], yticks=[])
    latest = completed[:, -ROWS * COLUMNS :].flip(1).transpose(0, 1).flatten(0, 1)
    tiles = np.ones((ROWS * COLUMNS, image.shape[0] + 1, image.shape[1] + 1, 3))
    for tile, draw in zip(tiles, latest, strict=False):
        tile[:-1, :-1] = _coloured(draw, mask)
    grid = np.vstack([np.hstack(list(row)) for row in np.split(tiles, ROWS)])
    _show(axes["draws"], grid[:-1, :-1], "Posterior samples")
    return figure


def _coloured(image: Tensor, mask: Tensor) -> np.ndarray:
    grey = image.clamp(0, 1).numpy()[..., None]
    return np.where(mask.numpy()[..., None], (0.15 + 0.85 * grey) * OBSERVED, grey)


def _show(axes: Axes, pixels: np.ndarray, title: str) -> None:
    axes.imshow(pixels, interpolation="nearest")
    axes.set(title=title, xticks=[], yticks=[])
