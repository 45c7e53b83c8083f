"""What a result keeps of its problems."""

from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.targets.observation import Observation


class Metadata(NamedTuple):
    """Plain data, with nothing of the model. The fields' names are keys of the result file."""

    output: str  # The variable that `completed` gives.
    outputs: tuple[str, ...]  # Variables that are observed or go with the observed one.
    known: dict[int, Observation]  # By index in the batch.
    refused: dict[int, str]  # The rest of the batch, with the reasons.
    is_measured: bool = True  # Whether `known` is of something other than `output` itself.
    logits: bool = False
    batch: bool = False
    problems: int = 1
    times: tuple[Tensor, Tensor] | None = None  # Of an SDE's path, and of its observations.
    is_complex: bool = False  # Whether `known` holds real and imaginary parts.

    def data_of(self, index: int, blank: float) -> Tensor:
        """One problem's data in the shape that it was given, with `blank` where it is unknown."""
        data = self.known[index].filled(blank)
        return torch.view_as_complex(data) if self.is_complex else data


def require_a_survivor(refused: dict[int, str], problems: int, batch: bool) -> None:
    """Raise the first reason in `refused`, if that holds all of the `problems`."""
    if len(refused) == problems:
        first = min(refused)
        prefix = f"No problem of the batch can be sampled. Problem {first}: " if batch else ""
        raise ModelError(prefix + refused[first])
