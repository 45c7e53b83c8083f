"""A result for ArviZ, in its 0.x form or its 1.x form."""

import warnings
from typing import Any

import numpy as np
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.targets.metadata import Metadata


def for_arviz(variables: dict[str, Tensor], stats: dict[str, Tensor], metadata: Metadata) -> Any:
    """`stats` has ArviZ's names already. Unknown entries of the data are NaN."""
    try:
        import arviz
    except ImportError as error:
        raise ModelError("`to_arviz` needs ArviZ. Run `pip install arviz`.") from error
    groups = {
        group: {k: (v.movedim(0, 2) if metadata.batch else v).numpy() for k, v in values.items()}
        for group, values in (("posterior", variables), ("sample_stats", stats))
        if values
    }
    if metadata.known:
        name = "observed" if metadata.is_measured else metadata.output
        known = {index: metadata.data_of(index, np.nan).numpy() for index in metadata.known}
        blank = np.full_like(next(iter(known.values())), np.nan)
        data = np.stack([known.get(index, blank) for index in range(metadata.problems)])
        groups["observed_data"] = {name: data if metadata.batch else np.atleast_1d(data[0])}
    dims = {name: ["problem"] for group in groups.values() for name in group if metadata.batch}
    if arviz.__version__.startswith("0."):
        leading = {k: [] if k == "observed_data" else ["chain", "draw"] for k in groups}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "More chains")  # Than draws, which is usual here.
            sets = {
                k: arviz.dict_to_dataset(
                    v, dims={n: list(d) for n, d in dims.items()}, default_dims=leading[k]
                )
                for k, v in groups.items()
            }
        return arviz.InferenceData(**sets)
    return arviz.from_dict(groups, dims=dims)
