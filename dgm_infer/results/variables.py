"""A generator's named variables at the sampled inputs."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, place, probe_inputs
from dgm_infer.generators.copies.ambient_settings import plain_execution
from dgm_infer.generators.copies.placement import Placement, working_copy
from dgm_infer.generators.cost import MAX_BYTES, as_size, measure
from dgm_infer.jit.replay import Replayed
from dgm_infer.jit.state import JitState, current_jit_state
from dgm_infer.mcmc.hamiltonian import GOLDEN
from dgm_infer.targets.base import Target
from dgm_infer.targets.memory import require_memory

KEPT_BYTES = 32 * 2**20  # A variable up to this size is decoded once and held.
CHUNK_NUMBERS = 2**20  # The most to decode in one call.
SOME_ENTRIES = 256  # Of a variable that is too large to hold, for its diagnostics.
CHOSEN = "variable "  # Prefixes the columns of `sample(variables=...)`, unlike the statistics'.


class ResultVariables(Mapping[str, Tensor]):
    """CPU tensors `(chain, draw, ...)` by name, after a problem axis in a batch.

    Attributes:
        draws: What the kernel gave, if it was kept. Its first `input_dim` entries are the inputs.
        small: The variables that are few enough to summarise unasked.
    """

    def __init__(
        self, held: dict[str, Tensor], draws: Tensor | None, input_dim: int, small: list[str]
    ) -> None:
        self.held, self.small = held, small
        self.draws, self.input_dim = draws, input_dim
        self._names = list(held)

    @property
    def inputs(self) -> Tensor:
        if self.draws is None:
            raise ModelError("The inputs were not kept. Sample without `variables` to have them.")
        return self.draws[..., : self.input_dim]

    def __getitem__(self, name: str) -> Tensor:
        if name not in self:
            raise KeyError(f"no variable {name!r}; choose from {', '.join(map(repr, self))}")
        return self.held[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def some_entries(self, name: str) -> Tensor | None:
        """The variable `name`; or if it is large, a few of its entries; or else `None`."""
        return self.held.get(name)

    def of_problem(self, index: int) -> "ResultVariables":
        """The variables of one problem of a batch."""
        one = copy.copy(self)
        one.draws = None if self.draws is None else self.draws[index]
        one.held = {name: values[index] for name, values in self.held.items()}
        return one


class DecodedVariables(ResultVariables):
    """Holds small variables. The generator, as it was at sampling, decodes large ones on access."""

    draws: Tensor

    def __init__(
        self, generator: Generator, placement: Placement, inputs: Tensor, input_dim: int
    ) -> None:
        super().__init__({}, inputs, input_dim, [])
        self._placement = placement
        self._compiles = not generator._draws_outputs and current_jit_state().compiles
        self._generator = place(working_copy(generator, placement), placement)
        self._example = probe_inputs(3, inputs.shape[-1], placement)
        self._first = self._decode_example()
        fitting = measure(self._generator, self._example).chunk(placement.device)
        entries = sum(value.numel() for value in self._first.values())
        self._rows = max(1, min(4096, fitting, CHUNK_NUMBERS // entries))
        draws = inputs.shape[:-1].numel()
        limit = max(KEPT_BYTES, inputs.nbytes)
        self._names = list(self._first)
        self.small = [k for k, v in self._first.items() if draws * v.nbytes <= limit]
        self.held = self._decode_all(self.small)

    def __getitem__(self, name: str) -> Tensor:
        if name in self.held or name not in self:
            return super().__getitem__(name)
        if (size := self.inputs.shape[:-1].numel() * self._first[name].nbytes) > MAX_BYTES:
            raise ModelError(
                f"All draws of {name!r} would take {as_size(size)}, past the limit of "
                f"{as_size(MAX_BYTES)}. Decode some with `generator(result.inputs[..., ::10, :])`, "
                "or one problem's with `result.problem(index)`."
            )
        now = self._decode_example()[name]
        if not torch.allclose(now, self._first[name], 1e-4, 1e-6, equal_nan=True):
            raise ModelError(
                f"Cannot decode {name!r}: tensors that the model's function closes over have "
                "changed since sampling. Restore them, or keep them in a module, which is copied."
            )
        return self._decode_all([name])[name]

    def some_entries(self, name: str) -> Tensor | None:
        if name in self.held or name not in self:
            return super().some_entries(name)
        return self._decode_all([name], SOME_ENTRIES)[name]

    def _decode_example(self) -> dict[str, Tensor]:
        with plain_execution(), torch.no_grad():
            return {k: v.cpu() for k, v in self._generator(self._example[:1]).items()}

    def _decode_all(self, names: list[str], most: int | None = None) -> dict[str, Tensor]:
        """The variables `names` at every draw: whole, or the `most` entries of `spread_entries`."""

        def kept(values: Tensor) -> Tensor:
            rows = values.reshape(len(values), -1)
            return values if most is None else rows[:, spread_entries(rows.shape[1], most)]

        flat = self.draws.flatten(0, -2)
        firsts = {name: kept(self._first[name]) for name in names}
        found = {name: x.new_empty(len(flat), *x.shape[1:]) for name, x in firsts.items()}
        # A replay skips what these variables do not need, such as all of a decoder for its latents.
        with JitState(self._compiles).in_use():
            decode = Replayed(lambda inputs: [*map(self._generator(inputs).__getitem__, names)])
        for begin in range(0, len(flat) if names else 0, self._rows):
            rows = slice(begin, begin + self._rows)
            # The inputs of a refused problem are NaN, which a model may not accept.
            with plain_execution(), torch.no_grad():
                chunk = decode(self._placement.put(flat[rows].nan_to_num()))
            for values, part in zip(found.values(), chunk, strict=True):
                values[rows] = kept(part)
        for values in found.values():
            has_nan = values.is_floating_point() or values.is_complex()
            values[flat[:, 0].isnan()] = torch.nan if has_nan else 0
        return {name: values.unflatten(0, self.inputs.shape[:-1]) for name, values in found.items()}


def spread_entries(size: int, most: int) -> list[int]:
    """Up to `most` of `size` indices. An even stride could keep to one column of a picture."""
    return sorted({int(k * GOLDEN % 1 * size) for k in range(most)} if size > most else range(size))


def variables_from(columns: dict[str, Tensor], target: Target) -> ResultVariables:
    """Take the draws out of a run's `columns`, which leaves only the statistics there."""
    if "inputs" in columns:
        inputs = columns.pop("inputs")
        return DecodedVariables(target.decoder, target.placement, inputs, target.kept_inputs)
    held = {k.removeprefix(CHOSEN): columns.pop(k) for k in list(columns) if k.startswith(CHOSEN)}
    return ResultVariables(held, None, 0, list(held))


def variable_decoder(target: Target) -> Callable[[Tensor], dict[str, Tensor]]:
    """A function from draws `(n, ...)` on the target's device to all of their variables."""
    generator = place(working_copy(target.decoder, target.placement), target.placement)
    return torch.no_grad()(generator.__call__)


def chosen_columns(
    target: Target, names: Sequence[str], draws: int
) -> Callable[[Tensor], dict[str, Tensor]]:
    """A function from the chains' draws to the variables `names`, for a run that keeps only those.

    `draws` is the number that each problem's chains will give in all.
    """
    placement = target.placement
    generator = place(working_copy(target.decoder, placement), placement)
    example = generator.example_output
    if not names or any(name not in example for name in names):
        raise ModelError(f"`variables` is {names!r}. Choose from {', '.join(map(repr, example))}.")
    each = sum(example[name][0].nbytes for name in names) + 64
    require_memory(target, {"draws": each * len(target.indices) * draws})

    @torch.no_grad()
    def columns(draw: Tensor) -> dict[str, Tensor]:
        parts = [generator(rows) for rows in draw.split(target.chunk)]
        return {CHOSEN + name: torch.cat([part[name] for part in parts]) for name in names}

    return columns
