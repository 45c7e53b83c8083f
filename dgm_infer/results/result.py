"""What `sample` returns."""

import copy
import html
import os
from collections.abc import Iterator, KeysView
from typing import Any

import torch
from torch import Tensor

from dgm_infer.errors import ModelError, whole_number
from dgm_infer.results.arviz_export import for_arviz
from dgm_infer.results.result_file import Parts, read_result, write_result
from dgm_infer.results.summary import Summary, stack_summaries, summarise
from dgm_infer.results.trace import CAUSES
from dgm_infer.results.variables import ResultVariables
from dgm_infer.results.weights import Weights
from dgm_infer.samplers.base import Sampler
from dgm_infer.targets.fit import Fit
from dgm_infer.targets.metadata import Metadata

MOST_SHOWN = 2**23  # Numbers, past which a notebook would wait long for the table.


class Result:
    """Posterior draws. `result[name]` is a CPU tensor `(chain, draw, ...)`.

    Under `batch=True`, every tensor has a leading problem axis.

    Attributes:
        stats: Tensors `(chain, draw)` that describe each transition.
        sampler: The sampler that ran.
        reason: Why it was that one, and why any of its code was not compiled.
        refused: The problems of a batch that could not be sampled, by index, with the reasons.
        simulations: For a `BlackBox`, how many were `"made"` in all and how many `"failed"`.
    """

    def __init__(
        self,
        metadata: Metadata,
        variables: ResultVariables,
        stats: dict[str, Tensor],
        sampler: Sampler,
        reason: str,
        simulations: dict[str, int],
        fits: dict[int, Fit],
    ) -> None:
        self._metadata, self._variables, self._fits = metadata, variables, fits
        self.stats, self.sampler, self.reason = stats, sampler, reason
        self.refused, self.simulations = metadata.refused, simulations
        self._weights = Weights(*map(stats.pop, Weights._fields)) if "at_base" in stats else None

    @property
    def _sampled(self) -> list[int]:
        return [k for k in range(self._metadata.problems) if k not in self.refused]

    def __getitem__(self, name: str) -> Tensor:
        return self._even(self._variables[name])

    def _even(self, draws: Tensor) -> Tensor:
        return draws if self._weights is None else self._weights.resampled(draws)

    def weighted(self, name: str) -> tuple[Tensor, Tensor]:
        """A variable as the chains drew it, and weights `(chain, draw)` that add up to 1.

        They are uneven only for a tempered sampler, whose `result[name]` is resampled by them.
        """
        if self._weights is not None:
            return self._variables[name], self._weights.normalised
        like = self.stats["energy"]
        return self[name], torch.full_like(like, 1 / like.shape[-2:].numel(), dtype=torch.float64)

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def keys(self) -> KeysView[str]:
        """The names of the variables."""
        return self._variables.keys()

    @property
    def inputs(self) -> Tensor:
        """The generator's standard-normal inputs, `(chain, draw, input_dim)`."""
        return self._even(self._variables.inputs)

    @property
    def failures(self) -> dict[str, Tensor]:
        """For each cause, the number of proposals that each chain lost to it, `(chain,)`."""
        return {cause: self.stats[cause].sum(-1) for cause in CAUSES}

    @property
    def fit(self) -> Fit | list[Fit | None] | None:
        """Whether the model explains the data: `ok`, `residual`, `inputs` and `message`.

        For a batch it is a list, with `None` for a refused problem. It is `None` for a `Density`,
        for a tempered run that kept no inputs, and for a result from a file of format 1.
        """
        if not self._metadata.batch or not self._fits:
            return self._fits.get(0)
        return [self._fits.get(index) for index in range(self._metadata.problems)]

    def problem(self, index: int) -> "Result":
        """One problem of a batch, as if it had been sampled alone."""
        if not self._metadata.batch or whole_number("index", index, 0) >= self._metadata.problems:
            holds = (
                f"{self._metadata.problems} problems, from 0"
                if self._metadata.batch
                else "no batch"
            )
            raise ModelError(f"There is no problem {index}: the result holds {holds}.")
        if (index := int(index)) in self.refused:
            raise ModelError(f"Problem {index} was not sampled. {self.refused[index]}")
        one = copy.copy(self)
        one._variables, one.refused = self._variables.of_problem(index), {}
        one._weights = self._weights and Weights(*(each[index] for each in self._weights))
        one._fits = {0: self._fits[index]} if index in self._fits else {}
        one.stats = {name: value[index] for name, value in self.stats.items()}
        known = {0: self._metadata.known[index]}
        one._metadata = self._metadata._replace(known=known, refused={}, batch=False, problems=1)
        return one

    def completed(self) -> Tensor:
        """The observed output `(chain, draw, *observed.shape)`, with the data where it is known.

        Logits become probabilities. Under an `operator` no entry of the output is known, so this
        is the output itself.
        """
        if self._metadata.output not in self._variables:
            raise ModelError(f"{self._metadata.output!r} was not kept. Add it to `variables`.")
        output = self[self._metadata.output]
        if self._metadata.is_measured:
            return output
        if self._metadata.output in self._variables.held:
            output = output.clone()
        output, leading = output.to(self._completed_dtype(output)), self.stats["energy"].shape
        flat = (output.sigmoid_() if self._metadata.logits else output).reshape(
            -1, *leading[-2:], output.shape[len(leading) :].numel()
        )
        for index in self._sampled:
            known = self._metadata.known[index]
            rows = known.rows[::2] // 2 if self._metadata.is_complex else known.rows
            data = self._metadata.data_of(index, 0.0)
            flat[index, ..., rows] = data.flatten()[rows].to(flat.dtype)
        return flat.reshape(leading + data.shape)

    def _completed_dtype(self, output: Tensor) -> torch.dtype:
        """That of `output`, unless the data is complex, or has values that its integers lack."""
        if self._metadata.is_complex:
            return torch.promote_types(output.dtype, torch.complex64)
        if output.is_floating_point() or output.is_complex():
            return output.dtype
        values = torch.cat([known.values for known in self._metadata.known.values()])
        fits = not self._metadata.logits and (values.to(output.dtype) == values).all()
        return output.dtype if fits else torch.float64

    def summary(self, *names: str) -> Summary:
        """Mean, sd, MCSE, ESS and R-hat of `names`; by default, all but the observed output."""
        names = names or self._usual()
        if not self._metadata.batch:
            return summarise({name: self[name] for name in names}, repr(self))
        tables = {index: self.problem(index).summary(*names) for index in self._sampled}
        return stack_summaries(tables, self._metadata.problems, repr(self))

    def to_arviz(self, *names: str) -> Any:
        """For ArviZ: the variables `names`, by default those of `summary`; `stats`; and the data.

        A batch's problem axis follows `chain` and `draw`.
        """
        variables = {name: self[name] for name in names or self._usual()}
        # Those of a tempered run describe the chains, not the resampled draws.
        return for_arviz(variables, self.stats if self._weights is None else {}, self._metadata)

    def save(self, path: str | os.PathLike[str], *names: str) -> None:
        """Write a file that `load` opens without the model, with `names` or else all variables."""
        weights = {} if self._weights is None else self._weights._asdict()
        parts = self._variables, self.stats | weights, self.sampler, self.reason, self.simulations
        write_result(path, Parts(self._metadata, *parts, self._fits), names)

    def _repr_html_(self) -> str:
        if sum(self._variables[k].numel() for k in self._usual()) > MOST_SHOWN:
            return f"<p>{html.escape(repr(self))} Call <code>summary()</code> for its table.</p>"
        return self.summary()._repr_html_()

    def _usual(self) -> tuple[str, ...]:
        output = self._metadata.output
        return self._unobserved() or ((output,) if output in self._variables else tuple(self))

    def _unobserved(self) -> tuple[str, ...]:
        return tuple(k for k in self._variables.small if k not in self._metadata.outputs)

    def __repr__(self) -> str:
        chains, draws = self.stats["energy"].shape[-2:]
        problems = f"{self._metadata.problems} problems × " * self._metadata.batch
        accepted = float(torch.nanmean(self.stats["acceptance_rate"]))
        return (
            f"<{type(self.sampler).__name__}: {problems}{chains} chains × {draws} draws "
            f"of {', '.join(self)}; {accepted:.0%} accepted"
            f"{'; resampled by their weights' * (self._weights is not None)}"
            f"{'; approximate' * bool(self.simulations)}>"
        )


def load(path: str | os.PathLike[str]) -> Result:
    """Open what `Result.save` wrote, in this release or an earlier one."""
    return Result(*read_result(path))
