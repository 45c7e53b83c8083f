"""Try an SDE's functions at single states, since whole paths may overflow where blocks do not."""

from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import probe_inputs
from dgm_infer.probing.nan_gradients import mend_nan_gradients
from dgm_infer.probing.purity import RANDOM, is_random
from dgm_infer.sde.anchored import paths_of
from dgm_infer.targets.conditioned.posterior import Posterior

PROBES = 96
SCALES = (0.1, 1.0, 10.0)  # Of the moves from the first state, in units of 1 plus its size.


def probe_equation(posterior: Posterior) -> None:
    """Refuse functions that are random, and mend derivatives that are NaN at finite values."""
    model: Any = posterior.model
    paths = paths_of(model.module.generator)[0]
    equation = paths.equation
    inputs = probe_inputs(PROBES, paths.shared + paths.sizes.state, posterior.placement)
    scales = inputs.new_tensor(SCALES).repeat(PROBES // len(SCALES))[:, None]
    inputs[:, paths.shared :] *= scales

    def fields(row: Tensor) -> Tensor:
        theta, first = equation.begin(row[: paths.shared])
        state = first + row[paths.shared :] * (1 + first.abs())
        names = "drift", "diffusion", "observe"
        return torch.cat([equation.field(name, theta, state).real.reshape(-1) for name in names])

    function = vmap(model.running(fields))
    try:
        random = is_random(function, inputs)
    except Exception:  # These states may be ones that no path reaches.
        return
    if random:
        raise ModelError(RANDOM.format("A function of the SDE"))
    mend_nan_gradients(function, inputs, [model])
