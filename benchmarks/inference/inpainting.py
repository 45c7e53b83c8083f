"""Effective samples per second against four peers, and memory, on MNIST in-painting.

Run it on an idle Linux machine. It prints the tables of docs/benchmarks.md, and exits with 1 if a
target is missed.
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.comparison import (
    Run,
    compare_with_peer,
    report_ratio,
    run_dgm_infer,
    run_peer,
    run_until_converged,
)
from benchmarks.problems.inpainting import LATENTS

SINGLE_RUN = "benchmarks.inference.inpainting_run"
DIGITS, HARD_DIGIT = (3, 7), 2  # A curved posterior and an easy one; one with a rare stiff mode.
SEEDS = 5
NUMPYRO = partial(run_peer, "numpyro", warmup=1000, draws=15_000)
BLACKJAX_AND_PYRO = {
    "BlackJAX": partial(run_peer, "blackjax", chains=64, accept=0.85, warmup=300, draws=1000),
    "Pyro": partial(run_peer, "pyro", warmup=500, draws=1000),
}
MICI = partial(run_peer, "mici", warmup=100, draws=500)


def against_numpyro() -> bool:
    """The default sampler against NumPyro, in runs of similar time so fixed costs weigh alike."""
    ratios = [_ratio_to_numpyro(digit, 0) for digit in DIGITS]
    return _report_target("default sampler / NumPyro, least", min(ratios), 6)


def against_numpyro_on_the_hard_digit() -> bool:
    """The same for several seeds, as the time that chains spend in the stiff mode varies much."""
    ratios = [_ratio_to_numpyro(HARD_DIGIT, seed) for seed in range(SEEDS)]
    return _report_target("default sampler / NumPyro, least", min(ratios), 6)


def _ratio_to_numpyro(digit: int, seed: int) -> float:
    ours = partial(run_dgm_infer, SINGLE_RUN, "default", digit=digit, seed=seed, draws=500)
    theirs = partial(NUMPYRO, digit=digit, seed=seed)
    return compare_with_peer(f"digit {digit}", "NumPyro", theirs, {"HMC": ours})[0]


def against_blackjax_and_pyro() -> bool:
    """The default sampler against BlackJAX and Pyro."""
    ours = run_until_converged(
        partial(run_dgm_infer, SINGLE_RUN, "default", digit=DIGITS[0], seed=0, draws=500)
    )
    ratios = []
    for name, peer in BLACKJAX_AND_PYRO.items():
        with tempfile.TemporaryDirectory() as folder:
            peer_input = f"{folder}/peer_input.npz"
            np.savez(peer_input, draws=ours.draws[:, ::25].reshape(-1, LATENTS))
            theirs = run_until_converged(
                partial(peer, digit=DIGITS[0], seed=0, peer_input=peer_input)
            )
        print(f"| digit {DIGITS[0]} | {name} | {theirs} | | |", flush=True)
        ratios.append(report_ratio(f"digit {DIGITS[0]}", "HMC", ours, theirs))
    return _report_target("default sampler / the better of BlackJAX and Pyro", min(ratios), 1)


def against_mici() -> bool:
    """`ConstrainedHMC` against Mici, in the model's float32 and in the float64 that Mici uses."""
    ours = partial(run_dgm_infer, SINGLE_RUN, "constrained", digit=DIGITS[0], draws=320)
    ratios = compare_with_peer(
        f"digit {DIGITS[0]}",
        "Mici",
        partial(MICI, digit=DIGITS[0], seed=0),
        {
            "ConstrainedHMC": partial(ours, seed=0),
            "ConstrainedHMC, float64": partial(ours, seed=1, dtype="float64"),
        },
    )
    single = _report_target("ConstrainedHMC / Mici", ratios[0], 50)
    return _report_target("The same in float64", ratios[1], 25) and single


def memory_scaling() -> bool:
    """Peak resident memory as chains, and then observed pixels, grow to five and ten times."""
    met = True
    for sampler, chains, draws, warmup in (("default", 256, 20, 10), ("constrained", 32, 2, 2)):
        run: Callable[..., Run] = partial(
            run_dgm_infer,
            SINGLE_RUN,
            sampler,
            digit=DIGITS[0],
            seed=0,
            chains=chains,
            draws=draws,
            warmup=warmup,
        )
        base = run().megabytes
        for option, unit in (("chains", chains), ("enlarge", 1)):
            five, ten = (run(**{option: factor * unit}).megabytes for factor in (5, 10))
            print(f"| {sampler} | {option} | {base:.0f} | {five:.0f} | {ten:.0f} |", flush=True)
            # Linear growth adds 9/4 as much by ten times as by five, and quadratic growth 33/8.
            met &= ten < 2000 and ten - base < 3 * max(five - base, 25)
    print(f"memory: {'met' if met else 'MISSED'}\n")
    return met


def _report_target(name: str, ratio: float, target: float) -> bool:
    print(f"{name}: {ratio:.1f}, {'met' if ratio >= target else 'MISSED'}\n", flush=True)
    return ratio >= target


def main() -> int:
    parts = {
        "default": against_numpyro,
        "hard": against_numpyro_on_the_hard_digit,
        "others": against_blackjax_and_pyro,
        "constrained": against_mici,
        "memory": memory_scaling,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    outcomes = [part() for name, part in parts.items() if only in (None, name)]
    return int(not all(outcomes))


if __name__ == "__main__":
    raise SystemExit(main())
