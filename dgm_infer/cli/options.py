"""The options that every command has."""

import argparse
import os
from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase

import dgm_infer as dgm

SAMPLERS = {"auto": None, "hmc": dgm.HMC(), "constrained": dgm.ConstrainedHMC()}


def add_shared_options(parser: argparse.ArgumentParser, *, out: str) -> None:
    """Add `--out`, with the default `out`, and the settings of the run."""
    add = parser.add_argument
    add("--out", type=Path, default=Path(out), help="the picture (default: %(default)s)")
    add("--sampler", choices=SAMPLERS, default="auto", help="default: %(default)s")
    add("--chains", type=int, help="default: to suit the sampler")
    add("--draws", type=int, help="for each chain (default: to suit the sampler)")
    add("--ess", type=float, help="sample until each variable has this effective sample size")
    add("--seconds", type=float, help="sample for about this long")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--device", default="cpu", help="such as cuda (default: %(default)s)")
    add("--quiet", action="store_true", help="show no progress bars")


def sample_arguments(options: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `sample`, without those left to their defaults."""
    names = "chains", "draws", "ess", "seconds", "seed", "device"
    plain = {name: getattr(options, name) for name in names}
    given = {name: value for name, value in plain.items() if value is not None}
    return given | {"sampler": SAMPLERS[options.sampler], "progress": not options.quiet}


def check_outputs(options: argparse.Namespace, *inputs: Path | None) -> None:
    """Refuse, before the run, an `--out` or `--samples` file that could not be written after it."""
    out, samples = options.out, options.samples
    if out.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise dgm.ModelError(f"Cannot tell the format of {out}. End `--out` in .png, .pdf or .svg.")
    _check_writable(out, *inputs)
    if samples is not None:
        if samples.suffix.lower() != ".npz":
            raise dgm.ModelError(f"Cannot save as {samples}. End `--samples` in .npz.")
        _check_writable(samples, *inputs)


def _check_writable(out: Path, *inputs: Path | None) -> None:
    """Refuse a file that cannot be written, or that is one of `inputs`."""
    if out.is_dir() or not out.parent.is_dir() or not os.access(out.parent, os.W_OK):
        raise dgm.ModelError(f"Cannot write {out}. Name a file in a writable folder that exists.")
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise dgm.ModelError(f"{out} is also an input. Choose another name.")
