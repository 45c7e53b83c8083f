"""`ConstrainedHMC` against Mici on one pose, seen by a known rig so that it has one mode."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from contest import Run, disagreement, run_peer
from pose_scenes import FOCAL_LENGTH, SCORED, SETUPS, held_out_frames, shoot
from task import DEVICE

import dgm_infer as dgm
from dgm_infer.models.skeleton import LEVELS
from dgm_infer.targets.conditioned.condition import Conditioned

MILLIMETRES = 20.0


def export(problem: Conditioned, starts: Any, path: Path) -> None:
    """Write what `pose_jax.py` needs, with one output of the torch model to check itself by."""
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
    problem = shoot(body, SETUPS[2], MILLIMETRES, seed=0).scene().problem
    begin = time.perf_counter()
    result = dgm.sample(
        problem, dgm.ConstrainedHMC(), draws=options.draws, seed=0, progress=False, device=DEVICE
    )
    ours = Run(result["joints"][:, :, SCORED].flatten(2).numpy(), time.perf_counter() - begin, 0)
    print(f"| ConstrainedHMC | {ours} |", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        export(problem, result.inputs[:, -1], scene := Path(folder, "scene.npz"))
        peer = run_peer("mici-pose", seed=0, scene=scene, warmup=100, draws=options.peer_draws)
    ratio = (ours.ess / ours.seconds) / (peer.ess / peer.seconds)
    print(f"| Mici | {peer} |\nratio {ratio:.2f}, gap {disagreement(ours, peer):.1f}")


if __name__ == "__main__":
    main()
