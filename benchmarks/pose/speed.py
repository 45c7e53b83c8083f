"""ESS per second of `ConstrainedHMC` against Mici, on a pose that a known rig makes unimodal."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import dgm_infer as dgm
from benchmarks.comparison import Run, posterior_gap, run_peer
from benchmarks.measurement import DEVICE
from benchmarks.pose.scenes import FOCAL_LENGTH, SCORED, SETUPS, held_out_frames, photograph_pose
from dgm_infer.models.skeleton import LEVELS
from dgm_infer.targets.conditioned.problem import Conditioned

MILLIMETRES = 20.0


def save_peer_input(problem: Conditioned, starts: Any, path: Path) -> None:
    """Save the model, data and starts for Mici, and one output to check the JAX model against."""
    model: Any = problem.generator
    observation = problem.observations[0]
    rows = observation.rows
    arrays = dict(model.named_parameters()) | dict(model.named_buffers())
    arrays |= {
        "splits": np.cumsum(model._sizes)[:-1],
        "levels": [(level[0], level[-1] + 1) for level in LEVELS[1:]],
        "from_behind": float(model.cameras[0].view.from_behind),
        "focal_length": FOCAL_LENGTH,
        "scored": SCORED,
        "rows": rows,
        "data": observation.values,
        "noise": observation.noise,
        "starts": starts.double(),
        "expected": model(starts[0].float())["x"].flatten()[rows],
    }
    np.savez(path, **arrays)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocap", type=Path, required=True, help="a folder of CMU .bvh clips")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--peer-draws", type=int, default=600)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)
    (body,) = held_out_frames(options.mocap, 1)
    problem = photograph_pose(body, SETUPS[2], MILLIMETRES, seed=0).scene(is_gaussian=True).problem
    begin = time.perf_counter()
    result = dgm.sample(
        problem, dgm.ConstrainedHMC(), draws=options.draws, seed=0, progress=False, device=DEVICE
    )
    ours = Run(result["joints"][:, :, SCORED].flatten(2).numpy(), time.perf_counter() - begin, 0)
    print(f"| ConstrainedHMC | {ours} |", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        save_peer_input(problem, result.inputs[:, -1], peer_input := Path(folder, "peer_input.npz"))
        peer = run_peer(
            "mici-pose", seed=0, peer_input=peer_input, warmup=100, draws=options.peer_draws
        )
    ratio = (ours.ess / ours.seconds) / (peer.ess / peer.seconds)
    print(f"| Mici | {peer} |\nratio {ratio:.2f}, gap {posterior_gap(ours, peer):.1f}")


if __name__ == "__main__":
    main()
