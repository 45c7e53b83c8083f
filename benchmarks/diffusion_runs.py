"""One run of dgm-infer on an SDE, in a fresh process, so that it pays for all its compiling."""

import argparse
import importlib
import sys
import time
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from task import DEVICE, record

import dgm_infer as dgm
from dgm_infer.mcmc.constrained_leapfrog import ConstrainedLeapfrog

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples" / "papers"))
MODELS, PREY = map(importlib.import_module, ("diffusions", "lotka_volterra"))
SHARED = {"fitzhugh-nagumo": 6, "sir": 6, "lotka-volterra": 4}
QUIET: dict[str, Any] = {"seed": 0, "progress": False, "device": DEVICE}


def task(name: str, count: int = 100, substeps: int = 25) -> tuple[Any, Any, Any]:
    """The model, its data and its noise."""
    if name == "sir":
        return MODELS.epidemic(), torch.tensor(MODELS.IN_BED), "sigma_y"
    if name == "lotka-volterra":
        return MODELS.predators_and_prey(), PREY.data(), None
    model = MODELS.fitzhugh_nagumo(count, substeps)
    return model, model(MODELS.neuron_inputs(model))["x"], None


def posterior(options: argparse.Namespace) -> None:
    """Also saves the last draws, as starts for the peer."""
    results = []

    def run() -> np.ndarray:
        model, data, noise = task(options.name)
        problem = dgm.condition(model, data, noise=noise)
        results.append((model, data, dgm.sample(problem, draws=options.draws or None, **QUIET)))
        return results[0][2].inputs[..., : SHARED[options.name]].numpy()

    record(options.out, run)
    (model, data, result), shared = results[0], SHARED[options.name]
    inputs, data = result.inputs[:, -1], data.reshape(len(data), -1)
    last, substeps = model(inputs), (len(model.path_times) - 1) // len(data)
    own = inputs[:, shared:].unflatten(1, (len(data), -1))
    if "sigma_y" in last:
        own = torch.cat([own, (data - last["x"][..., None]) / last["sigma_y"][:, None, None]], 2)
    np.savez(
        options.scene,
        name=options.name,
        data=data.double(),
        substeps=substeps,
        starts=torch.cat([inputs[:, :shared], own.flatten(1)], dim=1),
        states=last["path"][:, substeps::substeps],
    )


def steps(options: argparse.Namespace) -> None:
    """Saves, in place of draws, a step's seconds and the most bytes of tensors that it holds."""
    model, data, _ = task("fitzhugh-nagumo", options.count, options.substeps)
    step, seconds, peaks = ConstrainedLeapfrog.step, [], []

    def timed(*arguments: Any) -> Any:
        begin, phase = time.perf_counter(), step(*arguments)
        seconds.append((time.perf_counter() - begin) / arguments[-1])  # The number of steps.
        return phase

    def sample(draws: int) -> None:
        sampler, init = dgm.ConstrainedHMC(step_size=0.3, steps=4), MODELS.neuron_inputs(model)
        problem = dgm.condition(model, data)
        dgm.sample(problem, sampler, chains=16, warmup=0, draws=draws, init=init, **QUIET)

    def weighed(*arguments: Any) -> Any:
        with torch.autograd.profiler.profile(profile_memory=True) as profile:
            phase = step(*arguments)
        events = [x for x in profile.kineto_results.events() if x.name() == "[memory]"]
        peaks.append(
            np.cumsum([x.nbytes() for x in sorted(events, key=lambda x: x.start_ns())]).max()
        )
        return phase

    def run() -> np.ndarray:
        for wrapper, draws in ((timed, 8), (weighed, 1)):
            with patch.object(ConstrainedLeapfrog, "step", wrapper):
                sample(draws)
        return np.array([[np.median(seconds), max(peaks)]])

    record(options.out, run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=[*SHARED, "steps"])
    parser.add_argument("out", type=Path)
    parser.add_argument("--scene", type=Path)
    for name in ("--draws", "--count", "--substeps"):
        parser.add_argument(name, type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)
    (steps if options.name == "steps" else posterior)(options)


if __name__ == "__main__":
    main()
