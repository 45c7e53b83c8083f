"""Time one run of dgm-infer on an SDE, compiling included, and save it to an .npz."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import dgm_infer as dgm
from benchmarks.measurement import DEVICE, time_and_save
from benchmarks.repository import import_script
from dgm_infer.mcmc.constrained.leapfrog import ConstrainedLeapfrog

MODELS = import_script("examples/papers/diffusions.py")
LOTKA_VOLTERRA = import_script("examples/papers/lotka_volterra.py")
# How many leading inputs set the parameters and the initial state. These are scored.
SHARED = {"fitzhugh-nagumo": 6, "sir": 6, "lotka-volterra": 4}
SAMPLE_OPTIONS: dict[str, Any] = {"seed": 0, "progress": False, "device": DEVICE}


def model_and_data(name: str, count: int = 100, substeps: int = 25) -> tuple[Any, Any, Any]:
    """The model, its data and its noise."""
    if name == "sir":
        return MODELS.epidemic(), torch.tensor(MODELS.IN_BED), "sigma_y"
    if name == "lotka-volterra":
        return MODELS.predators_and_prey(), LOTKA_VOLTERRA.data(), None
    model = MODELS.fitzhugh_nagumo(count, substeps)
    return model, model(MODELS.neuron_inputs(model))["x"], None


def time_sampling(options: argparse.Namespace) -> None:
    """Time the default sampler, then save the data and each chain's last draw for Mici."""
    results = []

    def run() -> np.ndarray:
        model, data, noise = model_and_data(options.name)
        problem = dgm.condition(model, data, noise=noise)
        result = dgm.sample(problem, draws=options.draws, **SAMPLE_OPTIONS | {"seed": options.seed})
        results.append((model, data, result))
        return result.inputs[..., : SHARED[options.name]].numpy()

    time_and_save(options.out, run)
    (model, data, result), shared = results[0], SHARED[options.name]
    inputs, data = result.inputs[:, -1], data.reshape(len(data), -1)
    last, substeps = model(inputs), (len(model.path_times) - 1) // len(data)
    own = inputs[:, shared:].unflatten(1, (len(data), -1))
    if "sigma_y" in last:
        own = torch.cat([own, (data - last["x"][..., None]) / last["sigma_y"][:, None, None]], 2)
    np.savez(
        options.peer_input,
        name=options.name,
        data=data.double(),
        substeps=substeps,
        starts=torch.cat([inputs[:, :shared], own.flatten(1)], dim=1),
        states=last["path"][:, substeps::substeps],
    )


def measure_step(options: argparse.Namespace) -> None:
    """Save, in place of draws, a leapfrog step's seconds and its peak bytes of tensors."""
    model, data, _ = model_and_data("fitzhugh-nagumo", options.count, options.substeps)
    step, seconds, peaks = ConstrainedLeapfrog.step, [], []

    def timed(*arguments: Any) -> Any:
        begin, phase = time.perf_counter(), step(*arguments)
        seconds.append((time.perf_counter() - begin) / arguments[-1])  # The number of steps.
        return phase

    def sample(draws: int) -> None:
        sampler, init = dgm.ConstrainedHMC(step_size=0.3, steps=4), MODELS.neuron_inputs(model)
        problem = dgm.condition(model, data)
        dgm.sample(problem, sampler, chains=16, warmup=0, draws=draws, init=init, **SAMPLE_OPTIONS)

    def memory_profiled(*arguments: Any) -> Any:
        with torch.autograd.profiler.profile(profile_memory=True) as profile:
            phase = step(*arguments)
        events = [x for x in profile.kineto_results.events() if x.name() == "[memory]"]
        peaks.append(
            np.cumsum([x.nbytes() for x in sorted(events, key=lambda x: x.start_ns())]).max()
        )
        return phase

    def run() -> np.ndarray:
        for wrapper, draws in ((timed, 8), (memory_profiled, 1)):
            with patch.object(ConstrainedLeapfrog, "step", wrapper):
                sample(draws)
        return np.array([[np.median(seconds), max(peaks)]])

    time_and_save(options.out, run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=[*SHARED, "steps"])
    parser.add_argument("out", type=Path)
    parser.add_argument(
        "--peer-input", type=Path, help="the .npz to write for Mici; `steps` needs none"
    )
    for name in ("--draws", "--count", "--substeps"):
        parser.add_argument(name, type=int)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)
    (measure_step if options.name == "steps" else time_sampling)(options)


if __name__ == "__main__":
    main()
