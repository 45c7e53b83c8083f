"""A result for ArviZ, in its 0.x form or its 1.x form."""

import warnings
from typing import Any

import numpy as np
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.targets.problem import Metadata


def for_arviz(variables: dict[str, Tensor], stats: dict[str, Tensor], metadata: Metadata) -> Any:
    """ArviZ's groups, from tensors `([problem,] chain, draw, ...)`. Unknown data are NaN."""
    try:
        import arviz
    except ImportError as error:
        raise ModelError("`to_arviz` needs ArviZ. Run `pip install arviz`.") from error
    groups = {
        group: {k: (v.movedim(0, 2) if metadata.batch else v).numpy() for k, v in values.items()}
        for group, values in (("posterior", variables), ("sample_stats", stats))
        if values
    }
    for part in metadata.each_part if metadata.known else ():
        name = part.output
        if part.is_measured:
            name = f"observed_{name}" if metadata.parts else "observed"
        known = {index: part.data_of(index, np.nan).numpy() for index in part.known}
        blank = np.full_like(next(iter(known.values())), np.nan)
        data = np.stack([known.get(index, blank) for index in range(metadata.problems)])
        groups.setdefault("observed_data", {})[name] = (
            data if metadata.batch else np.atleast_1d(data[0])
        )
    dims = {name: ["problem"] for group in groups.values() for name in group if metadata.batch}
    if arviz.__version__.startswith("0."):
        sets = {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "More chains")  # Than draws, which is usual here.
            for group, arrays in groups.items():
                leading = [] if group == "observed_data" else ["chain", "draw"]
                copied = {name: list(axes) for name, axes in dims.items()}
                sets[group] = arviz.dict_to_dataset(arrays, dims=copied, default_dims=leading)
        return arviz.InferenceData(**sets)
    return arviz.from_dict(groups, dims=dims)
