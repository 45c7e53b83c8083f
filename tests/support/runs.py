"""A small run of every sampler. As a script, `runs.py JOB FOLDER` is a user's program."""

import json
import os
import shutil
import sqlite3
import sys
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from torch.distributions import LogNormal, Normal, Poisson

import dgm_infer as dgm
from dgm_infer.adaptation.force import ForceAdapter
from dgm_infer.distributed import meeting
from dgm_infer.modes import survey
from dgm_infer.results.checkpoints import file

MATRIX, DATA = np.array([[1.0, 0.5, -1.0], [0.0, 2.0, 1.0]]), np.array([1.0, -0.5])
MANY = DATA * np.arange(3)[:, None]


def linear(data=DATA, **options):
    model = dgm.Decoder(lambda z: z @ torch.tensor(MATRIX).T, 3)
    return dgm.condition(model, data, **{"noise": 0.4} | options)


def digit():
    """Its float32 products round differently once they are replayed."""
    vae = dgm.pretrained("mnist-vae")
    return dgm.condition(vae, np.zeros(784), mask=np.arange(784) < 10, noise=0.5)


def curved(noise):
    model = dgm.Simulator(lambda u: u[:2].sinh() + u[2] * u[:2], {"u": (3,)})
    return dgm.condition(model, DATA, noise=noise)


def path():
    model = dgm.SDE(
        lambda x, sd: -x,
        lambda x, sd: sd.reshape(1, 1),
        params={"sd": LogNormal(0.0, 0.5)},
        initial=[0.0],
        times=range(1, 9),
        substeps=2,
    )
    return dgm.condition(model, np.sin(np.arange(8.0)), noise=0.2)


def surface():
    sd = torch.tensor([30.0, 1.0, 0.02])
    plane = dgm.constraints.Linear([1.0, 1.0, 1.0])
    return dgm.Density(lambda x: -(x / sd).square().sum(-1), 3, constraint=plane)


def box():
    prior = [Normal(0.0, 1.0), Poisson(4.0)]
    return dgm.BlackBox(lambda t, rng: rng.normal(t), prior, [0.5, 3], epsilon=1.0, replicates=2)


RUNS = {
    "hmc": (digit, dgm.HMC(steps=4)),
    "nuts": (lambda: linear(MANY, batch=True), dgm.HMC(trajectory="nuts")),
    "constrained": (lambda: curved(0.0), dgm.ConstrainedHMC(steps=2)),
    "sde": (path, dgm.ConstrainedHMC(steps=2, block_length=2)),
    "surface": (surface, None),
    "rattle": (surface, dgm.ConstrainedLangevin(mass=lambda x: 1e3 + x**2)),
    "metropolis": (surface, dgm.ConstrainedMetropolis()),
    "blocks": (lambda: curved(0.5), dgm.Blocks({"u": dgm.HMC(steps=2)})),
    "slice": (linear, dgm.LinearSlice()),
    "pseudo-marginal": (linear, dgm.PseudoMarginal()),
    "rejection": (linear, dgm.ABCRejection()),
    "ladder": (linear, dgm.SimulatedTempering(temperatures=5)),
    "gibbs": (linear, dgm.GibbsTempering()),
    "joint": (linear, dgm.TemperedHMC()),
    "synthetic": (box, dgm.SyntheticMCMC()),
    "sgnht": (box, dgm.HamiltonianABC(dynamics="sgnht", gradient="spsa")),
}
SHORT = {"chains": 8, "draws": 12, "warmup": 30, "seed": 0, "progress": False}


def run(name, **options):
    problem, sampler = RUNS[name]
    with warnings.catch_warnings(action="ignore", category=dgm.ConvergenceWarning):
        return dgm.sample(problem(), sampler, **SHORT | options)


def assert_same(found, expected):
    assert list(found) == list(expected)
    for values in (
        {k: (found[k], expected[k]) for k in found},
        {k: (v, expected.stats[k]) for k, v in found.stats.items()},
    ):
        for name, pair in values.items():
            torch.testing.assert_close(*pair, rtol=0, atol=0, equal_nan=True, msg=name)
    assert (found.reason, found.simulations) == (expected.reason, expected.simulations)


def with_copies(sample, folder, iterations):
    """`sample(path)`, saving after every iteration, and copies of its file at some `iterations`."""
    save, copies = file.Checkpoint.save, []

    def save_and_copy(self, iteration, *parts):
        save(self, iteration, *parts)
        if iteration in iterations:
            copies.append(shutil.copy(self.path, folder / f"at{iteration}"))

    with (
        patch.object(file.Checkpoint, "save", save_and_copy),
        patch.multiple(file, SHORTEST_WAIT=0, PATIENCE=0),
    ):
        whole = sample(folder / "whole")
    assert len(copies) == len(iterations)
    return whole, copies


def saved_at_least(path, iteration):
    try:
        with sqlite3.connect(f"file:{path}?mode=ro", uri=True) as base:
            return base.execute("SELECT MAX(iteration) FROM trees").fetchone()[0] >= iteration
    except sqlite3.Error:
        return False


def wait_for(path, iteration, process):
    for _ in range(12_000):
        if saved_at_least(path, iteration):
            return
        assert process.poll() is None
        time.sleep(0.01)
    raise TimeoutError


def estimates(job, rank, folder):
    """Saves each estimate, with the annealing runs that this rank made for it."""
    module, found = sys.modules["dgm_infer.inference.evidence"], {}
    meeting.PATIENCE = 3.0 if job == "evidence on one rank" else 60.0

    def estimate(name, problem, method=None, **options):
        with patch.object(module, "annealed_evidence", wraps=module.annealed_evidence) as annealing:
            each = dgm.evidence(problem, method, chains=64, seed=0, progress=False, **options)
        runs = sum(len(x.args[0].target.indices) * x.args[2] for x in annealing.call_args_list)
        found[name] = [*(np.array(x).tolist() for x in (each.log_z, each.stderr)), runs]

    if job == "evidence on one rank":
        if rank == 0:
            estimate("alone", linear())
    else:
        estimate("shared", linear())
        estimate("bounded", linear(), simulated_from=torch.zeros(3))
        estimate("batch", linear(MANY, batch=True))
        torch.distributed.init_process_group()  # No backend is named.
        estimate("tempered", linear(), dgm.SimulatedTempering(), draws=100, distributed=True)
        estimate("separate", linear(), distributed=False)
        estimate("own data", linear(MANY[rank]))
    (folder / f"estimates{rank}").write_text(json.dumps(found))


def main(job, folder):
    rank = os.environ.get("RANK", "0")
    (folder / f"pid{rank}").write_text(str(os.getpid()))
    if job == "long":
        file.SHORTEST_WAIT, file.PATIENCE = 0.0, 1
        options = {"chains": 5, "draws": 300, "warmup": 200, "seed": 0, "progress": False}
        dgm.sample(linear(), checkpoint=folder / "run", **options).save(folder / f"long{rank}")
        dgm.sample(linear(), **options).save(folder / f"unbroken{rank}")
        return
    if job.startswith("evidence"):
        estimates(job, int(rank), folder)
        return
    dgm.sample(linear(), chains=65, draws=100, seed=0).save(folder / f"chains{rank}")
    pair = dgm.Density(lambda x: torch.logaddexp(-8 * (x + 3) ** 2, 1 - 8 * (x - 3) ** 2), ())
    with patch.object(survey, "MOST_INPUTS", int(rank)):  # Only the second rank looks for modes.
        dgm.sample(pair, chains=64, draws=100, seed=0, progress=False).save(folder / f"modes{rank}")
    quiet = {"chains": 64, "draws": 60, "progress": False}
    dgm.sample(linear(MANY, batch=True), seed=0, **quiet).save(folder / f"batch{rank}")
    dgm.sample(linear(MANY[:1], batch=True), **quiet).save(folder / f"idle{rank}")
    for name in ("surface", "sde", "slice", "gibbs", "sgnht", "rejection"):
        run(name, chains=7).save(folder / f"{name}{rank}")
    goal = {"ess": 2000, "seed": 0, "progress": False}
    dgm.sample(linear(), chains=7, **goal).save(folder / f"ess{rank}")
    dgm.sample(linear(MANY, batch=True), chains=7, **goal).save(folder / f"ess-batch{rank}")
    dgm.sample(linear(MANY[:1], batch=True), chains=7, **goal).save(folder / f"ess-idle{rank}")
    dgm.sample(linear(), chains=7, seconds=2, progress=False).save(folder / f"seconds{rank}")
    with patch.object(ForceAdapter, "_gradient_work", lambda *_: 1e7):
        dgm.sample(linear(), chains=7, **goal).save(folder / f"ess-learnt{rank}")
    try:
        dgm.sample(linear(DATA + int(rank)), progress=False)
    except dgm.ModelError as error:
        (folder / f"error{rank}").write_text(str(error))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
