"""One run for `ode_wait`, with `ess=1000`. Making the model and compiling are timed too."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Binomial, LogNormal, Normal, constraints

import dgm_infer as dgm
from benchmarks.inference.wait_run import ESS
from benchmarks.measurement import DEVICE, time_and_save
from benchmarks.problems import odes


class PositiveNormal(Normal):
    support = constraints.positive  # type: ignore[assignment]


def sir() -> Any:
    def field(x: Tensor, rates: Tensor) -> Tensor:
        infections = rates[0] * x[0] * x[1]
        return torch.stack([-infections, infections - rates[1] * x[1]])

    model = dgm.ODE(
        field,
        params={
            "rates": LogNormal(torch.tensor(odes.SIR_MEDIANS).log(), torch.tensor(odes.SIR_SDS))
        },
        initial=[1 - odes.FIRST_INFECTED, odes.FIRST_INFECTED],
        times=range(odes.DAYS_APART, odes.DAYS + 1, odes.DAYS_APART),
        substeps=odes.DAYS_APART,
        observe=lambda x, rates: Binomial(odes.TESTED, x[1]),
    )
    return dgm.condition(model, odes.COUNTS)


def lynx_hare() -> Any:
    def field(x: Tensor, rates: Tensor, **_: Tensor) -> Tensor:
        return x * torch.stack([rates[0] - rates[1] * x[1], rates[3] * x[0] - rates[2]])

    model = dgm.ODE(
        field,
        params={
            "rates": PositiveNormal(torch.tensor(odes.RATE_MEANS), torch.tensor(odes.RATE_SDS)),
            "first": LogNormal(math.log(10), torch.ones(2)),
            "sd": LogNormal(-1.0, torch.ones(2)),
        },
        initial=lambda first, **_: first,
        times=range(len(odes.PELTS)),
        substeps=odes.SUBSTEPS,
        observe=lambda x, sd, **_: LogNormal(x.log(), sd),
    )
    return dgm.condition(model, odes.PELTS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=odes.VARIABLES)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    def run() -> np.ndarray:
        problem = sir() if options.problem == "sir" else lynx_hare()
        result = dgm.sample(problem, ess=ESS, seed=options.seed, device=DEVICE, progress=False)
        return torch.cat([result[name] for name in odes.VARIABLES[options.problem]], -1).numpy()

    time_and_save(options.out, run)


if __name__ == "__main__":
    main()
