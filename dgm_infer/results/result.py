"""What `sample` returns, and its file: safetensors, with the tree that `Result.save` lays out.

Format 2 adds each problem's fit, and complex variables and data, to format 1. Format 3 adds the
errors of the weights by which the start gave chains to modes. Format 4 adds the data of several
outputs.
"""

import copy
import html
import os
from collections.abc import Iterator, KeysView
from dataclasses import asdict, replace
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from dgm_infer.errors import ModelError, whole_number
from dgm_infer.results.arviz_export import for_arviz
from dgm_infer.results.modes import Mode, modes_among
from dgm_infer.results.pinned import without_drift
from dgm_infer.results.summary import FEWEST_DRAWS, Summary, stack_summaries, summarise
from dgm_infer.results.trace import CAUSES
from dgm_infer.results.variables import ResultVariables
from dgm_infer.results.weights import Weights
from dgm_infer.samplers.base import Sampler, deserialised
from dgm_infer.storage import as_path, flattened, unflattened, write_whole
from dgm_infer.targets.fit import Fit
from dgm_infer.targets.problem import Metadata

FORMAT, VERSION = "dgm-infer result", 4
MOST_SHOWN = 2**23  # Numbers, past which a notebook would wait long for the table.


class Result:
    """Posterior draws. `result[name]` is a CPU tensor `(chain, draw, ...)`.

    Under `batch=True`, every tensor has a leading problem axis.

    Attributes:
        stats: The statistics of each transition by name, as tensors `(chain, draw)`.
        sampler: The sampler that ran.
        reason: Why that sampler was chosen, and the cause if any of its code was not compiled.
        refused: The problems of a batch that could not be sampled, by index, with the reasons.
        simulations: For a `BlackBox`, the total number of simulations under `"made"`, and the
            number that failed under `"failed"`.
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
        weight_errors: dict[int, list[float]],
    ) -> None:
        self._metadata = metadata
        self._variables = variables
        self.refused = metadata.refused
        self.stats = stats
        self.sampler = sampler
        self.reason = reason
        self.simulations = simulations
        self._fits = fits
        self._weight_errors = weight_errors
        self._weights = Weights(*map(stats.pop, Weights._fields)) if "at_base" in stats else None

    @property
    def _sampled(self) -> list[int]:
        return [k for k in range(self._metadata.problems) if k not in self.refused]

    def __getitem__(self, name: str) -> Tensor:
        return self._resampled(self._variables[name])

    def _resampled(self, draws: Tensor) -> Tensor:
        return draws if self._weights is None else self._weights.resampled(draws)

    def weighted(self, name: str) -> tuple[Tensor, Tensor]:
        """The draws of `name` before resampling, and their weights `(chain, draw)`, which sum to 1.

        The weights are equal unless the sampler is tempered. For a tempered sampler,
        `result[name]` gives these draws resampled by these weights.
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
        return self._resampled(self._variables.inputs)

    @property
    def failures(self) -> dict[str, Tensor]:
        """The number of failed proposals in each chain, `(chain,)`, by cause of failure."""
        return {cause: self.stats[cause].sum(-1) for cause in CAUSES}

    @property
    def fit(self) -> Fit | list[Fit | None] | None:
        """Whether the model explains the data, with fields `ok`, `residual`, `inputs`, `message`.

        For a batch it is a list, with `None` for a refused problem. It is `None` for a `Density`,
        for a tempered run that kept no inputs, for a run whose initialisation was cut short by
        `seconds`, and for a result loaded from a file of format 1.
        """
        if not self._metadata.batch or not self._fits:
            return self._fits.get(0)
        return [self._fits.get(index) for index in range(self._metadata.problems)]

    def problem(self, index: int) -> "Result":
        """One problem of a batch, as if it had been sampled alone."""
        metadata = self._metadata
        if not metadata.batch or whole_number("index", index, 0) >= metadata.problems:
            holds = f"{metadata.problems} problems, from 0" if metadata.batch else "no batch"
            raise ModelError(f"There is no problem {index}: the result holds {holds}.")
        if (index := int(index)) in self.refused:
            raise ModelError(f"Problem {index} was not sampled. {self.refused[index]}")
        one = copy.copy(self)
        one._variables = self._variables.of_problem(index)
        one._weights = self._weights and Weights(*(each[index] for each in self._weights))
        one._fits = {0: self._fits[index]} if index in self._fits else {}
        one._weight_errors = {0: self._weight_errors.get(index, [])}
        one.stats = {name: value[index] for name, value in self.stats.items()}
        one.refused = {}
        one._metadata = metadata.of_problem(index)
        return one

    def completed(self) -> Any:
        """Draws of the observed output, with the known entries replaced by the data.

        The shape is `(chain, draw, *observed.shape)`. Logits are converted to probabilities, and an
        output that is a distribution is sampled. With an `operator` no entry of the output is
        known, so its draws are returned unchanged. If `observed` was a dict, the result is a dict
        with the same keys.
        """
        if parts := self._metadata.parts:
            return {name: self._completed(each) for name, each in parts.items()}
        return self._completed(self._metadata)

    def _completed(self, metadata: Metadata) -> Tensor:
        if metadata.output not in self._variables:
            raise ModelError(f"{metadata.output!r} was not kept. Add it to `variables`.")
        output = self[metadata.output]
        if metadata.is_measured:
            return output
        if metadata.output in self._variables.held:
            output = output.clone()
        output = output.to(_completed_dtype(output, metadata))
        if metadata.logits:
            output.sigmoid_()
        leading = self.stats["energy"].shape
        flat = output.reshape(-1, *leading[-2:], output.shape[len(leading) :].numel())
        for index in self._sampled:
            known = metadata.known[index]
            rows = known.rows[::2] // 2 if metadata.is_complex else known.rows
            data = metadata.data_of(index, 0.0)
            flat[index, ..., rows] = data.flatten()[rows].to(flat.dtype)
        return flat.reshape(leading + data.shape)

    def summary(self, *names: str) -> Summary:
        """Mean, sd, MCSE, ESS and R-hat of `names`; by default, all but the observed output."""
        names = names or self._default_names()
        if not self._metadata.batch:
            table = summarise({name: self[name] for name in names}, repr(self))
            return replace(table, modes=self._modes())
        tables = {index: self.problem(index).summary(*names) for index in self._sampled}
        return stack_summaries(tables, self._metadata.problems, repr(self))

    def _modes(self) -> list[Mode]:
        """The modes of one problem's variables. Resampled draws have none, for lack of errors."""
        if self._weights is not None or self.stats["energy"].shape[-1] < 2 * FEWEST_DRAWS:
            return []
        inputs = None if self._variables.draws is None else self.inputs
        held = self._variables.held  # Any other would have to be decoded.
        variables = {name: held[name] for name in self._default_names() if name in held}
        variables = without_drift(self.sampler, variables or {"inputs": self.inputs})
        if inputs is not None:
            inputs = without_drift(self.sampler, {"inputs": inputs})["inputs"]
        return modes_among(variables, self._weight_errors.get(0, []), inputs)

    def to_arviz(self, *names: str) -> Any:
        """Convert the variables `names`, `stats` and the observed data for use with ArviZ.

        `names` defaults to the variables of `summary`. A batch's problem axis follows `chain` and
        `draw`.
        """
        variables = {name: self[name] for name in names or self._default_names()}
        # A tempered run's statistics describe the chains, not the resampled draws.
        return for_arviz(variables, self.stats if self._weights is None else {}, self._metadata)

    def save(self, path: str | os.PathLike[str], *names: str) -> None:
        """Save the variables `names`, by default all, to a file. `load` needs no model for it."""
        target = as_path("path", path)
        held = {name: self._variables[name] for name in names or self._variables}
        tree = {
            "problem": self._metadata.as_tree(),
            "variables": held,
            "small": [name for name in self._variables.small if name in held],
            "draws": self._variables.draws,
            "inputs": self._variables.input_dim,
            "stats": self.stats | ({} if self._weights is None else self._weights._asdict()),
            "sampler": self.sampler.serialised(),
            "reason": self.reason,
            "simulations": self.simulations,
            "fits": {index: asdict(fit) for index, fit in self._fits.items()},
            "weight_errors": self._weight_errors,
        }
        marks = {"format": FORMAT, "version": str(VERSION)}
        write_whole(target, lambda draft: save_file(flattened(tree), draft, marks))

    def _repr_html_(self) -> str:
        if sum(self._variables[k].numel() for k in self._default_names()) > MOST_SHOWN:
            return f"<p>{html.escape(repr(self))} Call <code>summary()</code> for its table.</p>"
        return self.summary()._repr_html_()

    def _default_names(self) -> tuple[str, ...]:
        output = self._metadata.output
        return self._unobserved() or ((output,) if output in self._variables else tuple(self))

    def _unobserved(self) -> tuple[str, ...]:
        return tuple(k for k in self._variables.small if k not in self._metadata.outputs)

    def __repr__(self) -> str:
        chains, draws = self.stats["energy"].shape[-2:]
        problems = f"{self._metadata.problems} problems × " if self._metadata.batch else ""
        resampled = "" if self._weights is None else "; resampled by their weights"
        approximate = "; approximate" if self.simulations else ""
        accepted = float(torch.nanmean(self.stats["acceptance_rate"]))
        return (
            f"<{type(self.sampler).__name__}: {problems}{chains} chains × {draws} draws "
            f"of {', '.join(self)}; {accepted:.0%} accepted{resampled}{approximate}>"
        )


def _completed_dtype(output: Tensor, metadata: Metadata) -> torch.dtype:
    """The dtype of `output`, unless the data is complex, or does not fit in its integers."""
    if metadata.is_complex:
        return torch.promote_types(output.dtype, torch.complex64)
    if output.is_floating_point() or output.is_complex():
        return output.dtype
    values = torch.cat([known.values for known in metadata.known.values()])
    fits = not metadata.logits and (values.to(output.dtype) == values).all()
    return output.dtype if fits else torch.float64


def load(path: str | os.PathLike[str]) -> Result:
    """Load a result that `Result.save` wrote, in this release or an earlier one."""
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
        metadata = Metadata.from_tree(tree["problem"])
        variables = ResultVariables(tree["variables"], tree["draws"], tree["inputs"], tree["small"])
        sampler = deserialised(tree["sampler"])
        fits = {index: Fit(**each) for index, each in tree.get("fits", {}).items()}
        weight_errors = tree.get("weight_errors", {})
        stats, reason, simulations = tree["stats"], tree["reason"], tree["simulations"]
    except ModelError:
        raise
    except OSError as error:
        raise ModelError(f"Cannot read {source} ({error.strerror}). Check the path.") from error
    except Exception as error:
        raise ModelError(
            f"{source} is truncated, damaged or not a result ({error}). Give a file that "
            "`Result.save` wrote. Pickles are never opened."
        ) from error
    return Result(metadata, variables, stats, sampler, reason, simulations, fits, weight_errors)
