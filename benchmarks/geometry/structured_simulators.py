"""Structured simulators: ESS per second against Mici, and how a step's time grows with the data."""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Dirichlet, Normal, Uniform

import dgm_infer as dgm
from benchmarks.comparison import MAX_GAP, MAX_R_HAT, Run, posterior_gap, run_peer
from benchmarks.measurement import DEVICE
from benchmarks.repository import import_script
from dgm_infer.mcmc.constrained.leapfrog import ConstrainedLeapfrog

TARGET = 50.0
GARCH_SIZES, LONGEST_WAIT = (200, 500, 1000), 60.0
SAMPLE_OPTIONS: dict[str, Any] = {"seed": 0, "progress": False, "device": DEVICE}
LAMBDA = import_script("examples/papers/generalised_lambda.py")
LOTKA_VOLTERRA = import_script("examples/papers/lotka_volterra.py")


def against_mici(peer: dict[str, Any]) -> bool:
    """Compare on the generalised lambda model. Returns whether the target ratio is met."""
    begin, observed = time.perf_counter(), LAMBDA.data()
    result = dgm.sample(dgm.condition(LAMBDA.model(), observed), **SAMPLE_OPTIONS)
    ours = Run(result["z"].numpy(), time.perf_counter() - begin, 0)
    print(f"| {type(result.sampler).__name__} | {ours} |", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            peer_input := Path(folder, "peer_input.npz"), data=observed, starts=result.inputs[:, -1]
        )
        theirs = run_peer("mici-lambda", seed=0, peer_input=peer_input, **peer)
    ratio = (ours.ess / ours.seconds) / (theirs.ess / theirs.seconds)
    gap = posterior_gap(ours, theirs)
    print(f"| Mici | {theirs} |\nRatio {ratio:.2f}, against a target of {TARGET}; gap {gap:.1f}.")
    return ratio >= TARGET and gap < MAX_GAP and max(ours.r_hat, theirs.r_hat) < MAX_R_HAT


def garch(count: int) -> dgm.Simulator:
    """GARCH(1, 1), as a loop in Python."""

    def simulate(mean: Tensor, floor: Tensor, weights: Tensor, shocks: Tensor) -> Tensor:
        variance, values = torch.tensor(0.25), []
        for shock in shocks:
            values.append(variance.sqrt() * shock)
            variance = floor + weights[0] * values[-1] ** 2 + weights[1] * variance
        return mean + torch.stack(values)

    priors = {"mean": Normal(0.0, 5.0), "floor": Uniform(0.0, 5.0)}
    return dgm.Simulator(simulate, priors | {"weights": Dirichlet(torch.ones(3)), "shocks": count})


def volatility_waits() -> bool:
    """The wait for 1,000 effective samples of GARCH. Returns whether the first is short enough."""
    waits = []
    for count in GARCH_SIZES:
        data = garch(count).simulate(seed=0)["x"][0]
        begin = time.perf_counter()
        result = dgm.sample(dgm.condition(garch(count), data), ess=1000, **SAMPLE_OPTIONS)
        waits.append(time.perf_counter() - begin)
        ess = result.summary("mean", "floor", "weights")["ess_bulk"].min()
        print(f"| GARCH | {count} | {waits[-1]:.1f} s | ESS {ess:.0f} |", flush=True)
    return waits[0] < LONGEST_WAIT


def step_seconds(problem: Any, init: Any, chains: int) -> float:
    """The median time of a constrained leapfrog step, leaving out the first ones, which compile."""
    step, seconds = ConstrainedLeapfrog.step, []

    def timed(*arguments: Any) -> Any:
        begin, phase = time.perf_counter(), step(*arguments)
        seconds.append(time.perf_counter() - begin)
        return phase

    sampler = dgm.ConstrainedHMC(step_size=0.3, steps=1, projection="newton")
    with patch.object(ConstrainedLeapfrog, "step", timed):
        dgm.sample(problem, sampler, chains=chains, draws=45, warmup=0, init=init, **SAMPLE_OPTIONS)
    return float(np.median(seconds[25:]))


def step_scaling(name: str, model: Any, sizes: tuple[int, ...], chains: int) -> None:
    """Time a step at each size, from inputs that are near the true parameters."""
    seconds = []
    for size in sizes:
        simulator = model.model(size)
        init = np.random.default_rng(0).standard_normal(simulator.input_dim)
        # The second is the normal quantile of an exponential's rate of 1.
        init[:4] = (
            np.log(LOTKA_VOLTERRA.TRUTH) + 2 if model is LOTKA_VOLTERRA else (5.0, 0.337, 0.4, -0.1)
        )
        observed = simulator(simulator.simulate(1)["x"].new_tensor(init))["x"]
        seconds.append(step_seconds(dgm.condition(simulator, observed), init, chains))
    exponent = np.polyfit(np.log(sizes), np.log(seconds), 1)[0]
    times = ", ".join(f"{1000 * each:.0f}" for each in seconds)
    print(f"| {name} | {sizes} | {times} ms | {exponent:.2f} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=("mici", "garch", "growth"), help="default: all")
    part, met = parser.parse_args().part, []
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)
    if part in (None, "mici"):
        met.append(against_mici({"warmup": 100, "draws": 700}))
    if part in (None, "garch"):
        met.append(volatility_waits())
    if part in (None, "growth"):
        step_scaling("Generalised lambda", LAMBDA, (250, 500, 1000, 2500), 32)
        step_scaling("Lotka–Volterra", LOTKA_VOLTERRA, (25, 50, 100), 16)
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
