"""What the samplers without gradients see: a standard-normal prior times a likelihood."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from dgm_infer.batch import tables_for
from dgm_infer.targets.base import Tables


class ChainState(NamedTuple):
    """Inputs `(chain, d)`, their negative log likelihood, and the terms that it is made from."""

    position: Tensor
    neg_log_likelihood: Tensor
    terms: Tensor


class BatchedLikelihood(NamedTuple):
    """`evaluate(positions, tables)`, which costs little more for `free_rows` than for one."""

    evaluate: Callable[[Tensor, Tables], ChainState]
    tables: Tables
    free_rows: int = 1

    def __call__(self, position: Tensor) -> ChainState:
        return self.evaluate(position, self.tables)

    def of_chains(self, position: Tensor, chains: Tensor, total: int) -> ChainState:
        """At a row of `position` for each of `chains`, out of `total`."""
        return self.evaluate(position, tables_for(self.tables, chains, total))
