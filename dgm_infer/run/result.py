"""What `sample` returns."""

from collections.abc import Iterator, KeysView

from torch import Tensor

from dgm_infer.problems.conditioned import Conditioned
from dgm_infer.run.summary import Summary, summarise
from dgm_infer.run.trace import CAUSES
from dgm_infer.run.variables import Variables
from dgm_infer.samplers.settings import Hamiltonian


class Result:
    """Posterior draws. `result[name]` is a CPU tensor `(chain, draw, ...)`.

    Attributes:
        stats: Tensors `(chain, draw)` that describe each transition.
        sampler: The sampler that ran.
        reason: Why it was that one.
    """

    def __init__(
        self,
        problem: Conditioned,
        variables: Variables,
        stats: dict[str, Tensor],
        sampler: Hamiltonian,
        reason: str,
    ) -> None:
        self._variables, self._output = variables, problem.predictor.output
        self._known = problem.observation if problem.predictor.operator is None else None
        self.stats, self.sampler, self.reason = stats, sampler, reason

    def __getitem__(self, name: str) -> Tensor:
        return self._variables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def keys(self) -> KeysView[str]:
        """The names of the variables."""
        return self._variables.keys()

    @property
    def inputs(self) -> Tensor:
        """The generator's standard-normal inputs, `(chain, draw, input_dim)`."""
        return self._variables.inputs

    @property
    def failures(self) -> dict[str, Tensor]:
        """For each cause, the number of proposals that each chain lost to it, `(chain,)`."""
        return {cause: self.stats[cause].sum(1) for cause in CAUSES}

    def completed(self) -> Tensor:
        """The observed output `(chain, draw, *observed.shape)`, with the data where it is known.

        Under an `operator` no entry of the output is known, so this is the output itself.
        """
        output = self[self._output]
        if self._known is None:
            return output
        if self._variables.stored(self._output):
            output = output.clone()
        flat = output.reshape(*output.shape[:2], -1)
        flat[..., self._known.rows] = self._known.values.to(flat.dtype)
        return flat.reshape(output.shape[:2] + self._known.data.shape)

    def summary(self, *names: str) -> Summary:
        """Mean, sd, MCSE, ESS and R-hat of `names`; by default, all but the observed output."""
        names = names or self._unobserved() or (self._output,)
        return summarise({name: self[name] for name in names}, repr(self))

    def _unobserved(self) -> tuple[str, ...]:
        return tuple(k for k in self if k != self._output and self._variables.stored(k))

    def __repr__(self) -> str:
        chains, draws = self.inputs.shape[:2]
        return (
            f"<{type(self.sampler).__name__}: {chains} chains × {draws} draws "
            f"of {', '.join(self)}; {float(self.stats['acceptance_rate'].mean()):.0%} accepted>"
        )
