"""The Bingham–von Mises–Fisher distribution on the unit sphere in six dimensions."""

import numpy as np

# The log density is `LINEAR @ x + QUADRATIC @ x**2`.
LINEAR = 100.0 * np.eye(6)[0]
QUADRATIC = np.linspace(-1000, 1000, 6)


def scored_variables(x: np.ndarray) -> np.ndarray:
    """The energy, and all coordinates but the last, whose sign no chain changes."""
    return np.concatenate([-(x @ LINEAR + x**2 @ QUADRATIC)[..., None], x[..., :5]], axis=-1)
