"""An Ornstein–Uhlenbeck process with missing data, and its exact posterior."""

import numpy as np
from kalman import GRID, smooth
from torch.distributions import LogNormal, Normal

import dgm_infer as dgm

TIMES = np.array([0.0, 0.4, 0.5, 1.2, 2.0, 2.3, 3.1, 3.5, 4.6, 5.0, 5.2, 6.0])
DATA = np.array([0.9, 0.7, 0.85, np.nan, np.nan, -0.3, 0.2, np.nan, 0.6, 0.1, -0.2, np.nan])
GAPS, SUBSTEPS = np.diff(TIMES, prepend=0), 4
PRIOR = LogNormal(-0.5, 0.5)
FIRST, SECOND = np.exp(-0.5 + 0.5 * GRID)[..., None, None]
RUN = {"chains": 128, "draws": 40, "warmup": 25}


def ornstein_uhlenbeck(params=("rate", "sd"), **options):
    return dgm.SDE(
        lambda x, rate=0.7, **_: -rate * x,
        lambda x, sd, **_: sd.reshape(1, 1),
        params=dict.fromkeys(params, PRIOR),
        initial=Normal(0.0, 1.0),
        times=TIMES,
        substeps=SUBSTEPS,
        **options,
    )


def exact(rate, sd, noise, row=(1.0,), data=DATA):
    def step(dt):
        return (1 - rate * dt) * np.ones_like(sd), sd**2 * dt

    return smooth(step, [0.0], np.eye(1), GAPS, SUBSTEPS, row, data, noise)


def at_times(result):
    return result["path"][:, :, SUBSTEPS::SUBSTEPS]
