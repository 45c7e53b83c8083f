"""A generator's named variables at the sampled inputs."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, place
from dgm_infer.generators.placement import Placement, working_copy

KEPT_BYTES = 32 * 2**20
CHUNK_NUMBERS = 2**20


class Variables(Mapping[str, Tensor]):
    """CPU tensors `(chain, draw, ...)` by name.

    Small variables are stored. Large ones, such as images, are decoded from the inputs each time
    that they are asked for, by a copy of the generator as it was at sampling.
    """

    def __init__(self, generator: Generator, placement: Placement, inputs: Tensor) -> None:
        self.inputs, self._placement = inputs, placement
        self._generator = place(working_copy(generator, placement), placement)
        self._first = self._decode(inputs[0, :1])
        draws = inputs.shape[0] * inputs.shape[1]
        limit = max(KEPT_BYTES, inputs.nbytes)
        self._kept = self._decode_all(
            [k for k, v in self._first.items() if draws * v.nbytes <= limit]
        )

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._first:
            raise KeyError(f"no variable {name!r}; choose from {', '.join(map(repr, self))}")
        if name in self._kept:
            return self._kept[name]
        now = self._decode(self.inputs[0, :1])[name]
        if not torch.allclose(now, self._first[name], 1e-4, 1e-6, equal_nan=True):
            raise ModelError(
                f"Cannot decode {name!r}: the weights that the model's function closes over have "
                "changed since sampling. Restore them, or pass the module itself, which is copied."
            )
        return self._decode_all([name])[name]

    def __contains__(self, name: object) -> bool:
        return name in self._first

    def __iter__(self) -> Iterator[str]:
        return iter(self._first)

    def __len__(self) -> int:
        return len(self._first)

    def stored(self, name: str) -> bool:
        """Whether the variable is held in memory, so that reading it is free."""
        return name in self._kept

    def _decode(self, inputs: Tensor) -> dict[str, Tensor]:
        with torch.no_grad():
            return {k: v.cpu() for k, v in self._generator(self._placement.put(inputs)).items()}

    def _decode_all(self, names: list[str]) -> dict[str, Tensor]:
        flat = self.inputs.flatten(0, 1)
        found = {k: self._first[k].new_empty(len(flat), *self._first[k].shape[1:]) for k in names}
        rows = max(1, min(4096, CHUNK_NUMBERS // sum(v.numel() for v in self._first.values())))
        for begin in range(0, len(flat) if names else 0, rows):
            chunk = self._decode(flat[begin : begin + rows])
            for name, values in found.items():
                values[begin : begin + rows] = chunk[name]
        return {name: values.unflatten(0, self.inputs.shape[:2]) for name, values in found.items()}
