"""Time one process of a peer library on one problem, and save it to an .npz."""

import argparse
from pathlib import Path

from benchmarks.measurement import time_and_save
from benchmarks.peers.inpainting import blackjax_chees, mici_inpainting, numpyro_nuts, pyro_nuts
from benchmarks.peers.mici_bingham import mici_bingham
from benchmarks.peers.mici_generalised_lambda import mici_lambda
from benchmarks.peers.mici_pose import mici_pose
from benchmarks.peers.mici_sde import mici_sde
from benchmarks.peers.numpyro_ode import numpyro_ode
from benchmarks.peers.zoo import numpyro_zoo, pyro_zoo

# Each takes the options, does its untimed set-up, and returns the function to time.
PEERS = {
    "numpyro": numpyro_nuts,
    "blackjax": blackjax_chees,
    "pyro": pyro_nuts,
    "numpyro-zoo": numpyro_zoo,
    "numpyro-ode": numpyro_ode,
    "pyro-zoo": pyro_zoo,
    "mici": mici_inpainting,
    "mici-bingham": mici_bingham,
    "mici-pose": mici_pose,
    "mici-lambda": mici_lambda,
    "mici-sde": mici_sde,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=PEERS)
    parser.add_argument("out", type=Path)
    for name in (
        "--digit",
        "--case",
        "--seed",
        "--warmup",
        "--draws",
        "--block",
        "--unroll",
        "--steps",
        "--chains",
    ):
        parser.add_argument(name, type=int)
    parser.add_argument(
        "--peer-input", type=Path, help="an .npz of data and draws from dgm-infer's run"
    )
    parser.add_argument("--problem")
    parser.add_argument("--tolerance", type=float)
    parser.add_argument("--zoo", type=Path)
    parser.add_argument("--accept", type=float, default=0.8)
    parser.add_argument("--solver", choices=("newton", "quasi_newton"), default="newton")
    parser.add_argument("--splitting", choices=("verlet", "gaussian"), default="verlet")
    options = parser.parse_args()
    time_and_save(options.out, PEERS[options.peer](options))


if __name__ == "__main__":
    main()
