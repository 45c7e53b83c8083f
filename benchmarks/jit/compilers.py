"""The time of a transition under each C compiler, and under none.

Each runs in a process of its own. "Plain" flags are those that an ARM gets, which on x86-64 allow
only 128-bit vectors and no fused multiply-add.
"""

import argparse
import os
import shutil
import subprocess
import sys
from typing import Any

import dgm_infer as dgm
from benchmarks.jit.step_cost import best_seconds, warmed_up_chains
from benchmarks.sde.single_run import MODELS, model_and_data
from dgm_infer.inference.loop import Run
from dgm_infer.inference.plan import Request, make_plan
from dgm_infer.jit.native import compiler
from dgm_infer.randomness import make_rng

TOOLCHAINS: dict[str, tuple[str, Any]] = {
    "GCC, with glibc's vector functions": ("gcc", compiler.CHOICES),
    "GCC, without them": ("gcc", compiler.CHOICES[-2:]),
    "clang": ("clang", compiler.CHOICES),
    "clang, with plain flags": ("clang", (compiler.PLAIN,)),
    "None": ("false", compiler.CHOICES),
}


def inpainting_step_seconds() -> float:
    chains, rng = warmed_up_chains(dgm.HMC(steps=32), None)
    state = chains.state._replace(iteration=0)
    return best_seconds(lambda: chains.kernel.step(state, rng)[1].energy) / 32


def sde_step_seconds() -> float:
    model, data, _ = model_and_data("fitzhugh-nagumo", 50)
    request = Request(dgm.ConstrainedHMC(step_size=0.2, steps=1), 16, 4, 0)
    plan = make_plan(dgm.condition(model, data), request)
    rng = make_rng(0, plan.target.placement.device)
    with plan.jit_state.in_use():
        init = plan.target.placement.put(MODELS.neuron_inputs(model)).expand(1, 16, -1)
        (chains,) = Run(plan, rng, progress=False).run(init).groups
        return best_seconds(lambda: chains.step(rng).energy)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("toolchain", nargs="?", choices=TOOLCHAINS)
    if name := parser.parse_args().toolchain:
        os.environ["CC"], compiler.CHOICES = TOOLCHAINS[name]
        times = inpainting_step_seconds(), sde_step_seconds()
        print(f"| {name} | {1e3 * times[0]:.2f} | {1e3 * times[1]:.0f} |", flush=True)
        return
    print("| Compiler | In-painting, ms a step | FitzHugh–Nagumo, ms a transition |", flush=True)
    for name, (command, _) in TOOLCHAINS.items():
        if shutil.which(command):
            subprocess.run([sys.executable, "-m", __spec__.name, name], check=True, timeout=1800)


if __name__ == "__main__":
    main()
