"""The file of a result: safetensors, with the tree that `write_result` lays out.

Format 2 adds each problem's fit, and complex variables and data, to format 1.
"""

import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.results.variables import ResultVariables
from dgm_infer.samplers.base import Sampler, deserialised
from dgm_infer.storage import as_path, flattened, unflattened, write_whole
from dgm_infer.targets.fit import Fit
from dgm_infer.targets.metadata import Metadata
from dgm_infer.targets.observation import Observation

FORMAT, VERSION = "dgm-infer result", 2


class Parts(NamedTuple):
    """The arguments of `Result`."""

    metadata: Metadata
    variables: ResultVariables
    stats: dict[str, Tensor]
    sampler: Sampler
    reason: str
    simulations: dict[str, int]
    fits: dict[int, Fit]


def write_result(path: str | os.PathLike[str], parts: Parts, names: Sequence[str]) -> None:
    """With the variables `names`, or with all."""
    target, variables = as_path("path", path), parts.variables
    held = {name: variables[name] for name in names or variables}
    known = {index: each._asdict() for index, each in parts.metadata.known.items()}
    tree = {
        "problem": parts.metadata._asdict() | {"known": known},
        "variables": held,
        "small": [name for name in variables.small if name in held],
        "draws": variables.draws,
        "inputs": variables.shown,
        "stats": parts.stats,
        "sampler": parts.sampler.serialised(),
        "reason": parts.reason,
        "simulations": parts.simulations,
        "fits": {index: asdict(fit) for index, fit in parts.fits.items()},
    }
    marks = {"format": FORMAT, "version": str(VERSION)}
    write_whole(target, lambda draft: save_file(flattened(tree), draft, marks))


def read_result(path: str | os.PathLike[str]) -> Parts:
    """The inverse."""
    source = as_path("path", path)
    try:
        with source.open("rb") as raw:
            if raw.read(6) == b"SQLite":
                raise ModelError(
                    f"{source} looks like a checkpoint. Run the same `sample` call again to "
                    "get its result, and `save` that."
                )
        with safe_open(source, "pt", "cpu") as file:
            if (marks := file.metadata() or {}).get("format") != FORMAT:
                raise ValueError("it holds other tensors")
            if (version := int(marks["version"])) > VERSION:
                raise ModelError(f"{source} has format {version}, from a later dgm-infer. Upgrade.")
            tree = unflattened({name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118
        problem = tree["problem"]
        known = {index: Observation(**each) for index, each in problem["known"].items()}
        metadata = Metadata(**problem | {"known": known, "outputs": tuple(problem["outputs"])})
        variables = ResultVariables(tree["variables"], tree["draws"], tree["inputs"], tree["small"])
        sampler = deserialised(tree["sampler"])
        fits = {index: Fit(**each) for index, each in tree.get("fits", {}).items()}
        return Parts(
            metadata, variables, tree["stats"], sampler, tree["reason"], tree["simulations"], fits
        )
    except ModelError:
        raise
    except OSError as error:
        raise ModelError(f"Cannot read {source} ({error.strerror}). Check the path.") from error
    except Exception as error:
        raise ModelError(
            f"{source} is truncated, damaged or not a result ({error}). Give a file that "
            "`Result.save` wrote. Pickles are never opened."
        ) from error
