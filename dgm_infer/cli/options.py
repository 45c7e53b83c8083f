"""The options that every command has."""

import argparse
import os
from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase

import dgm_infer as dgm

SAMPLERS = {"auto": None, "hmc": dgm.HMC(), "constrained": dgm.ConstrainedHMC()}


def add_shared(parser: argparse.ArgumentParser, *, out: str) -> None:
    """Add the picture's name and the settings of the run."""
    add = parser.add_argument
    add("--out", type=Path, default=Path(out), help="the picture (default: %(default)s)")
    add("--sampler", choices=SAMPLERS, default="auto", help="default: %(default)s")
    add("--chains", type=int, help="default: to suit the sampler")
    add("--draws", type=int, help="for each chain (default: to suit the sampler)")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--device", default="cpu", help="such as cuda (default: %(default)s)")
    add("--quiet", action="store_true", help="show no progress bars")


def sampling(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `sample` that were given."""
    plain = {name: getattr(options, name) for name in ("chains", "draws", "seed", "device")}
    given = {name: value for name, value in plain.items() if value is not None}
    return given | {"sampler": SAMPLERS[options.sampler], "progress": not options.quiet}


def check_picture(out: Path, *inputs: Path | None) -> None:
    """Refuse, before the run, a picture that could not be written after it."""
    if out.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise dgm.ModelError(f"Cannot tell the format of {out}. End `--out` in .png, .pdf or .svg.")
    check_writable(out, *inputs)


def check_samples(out: Path | None, *inputs: Path | None) -> None:
    """Refuse, before the run, a `--samples` file that could not be written after it."""
    if out is None:
        return
    if out.suffix.lower() != ".npz":
        raise dgm.ModelError(f"Cannot save as {out}. End `--samples` in .npz.")
    check_writable(out, *inputs)


def check_writable(out: Path, *inputs: Path | None) -> None:
    """Refuse a file that cannot be written, or that is one of `inputs`."""
    if out.is_dir() or not out.parent.is_dir() or not os.access(out.parent, os.W_OK):
        raise dgm.ModelError(f"Cannot write {out}. Name a file in a writable folder that exists.")
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise dgm.ModelError(f"{out} is also an input. Choose another name.")
