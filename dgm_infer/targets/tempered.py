"""A target whose likelihood is raised to a power."""

from collections.abc import Callable

from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.targets.base import Tables, Target, half_square


class TemperedTarget(Target):
    """The energies `base + β neg_log_likelihood`, by default from the prior to `target`.

    Its first table is β, `(problem, 1)`, which annealing sets. `base` and `neg_log_likelihood` take
    `(inputs, *tables)`, with the target's own tables unless others are given.
    """

    def __init__(
        self,
        target: Target,
        base: Callable[..., Tensor] | None = None,
        neg_log_likelihood: Callable[..., Tensor] | None = None,
        tables: Tables | None = None,
    ) -> None:
        super().__init__(target.generator, target.placement)
        self.take_sizes_from(target)
        self.data = (self.data[0].new_zeros(len(target.indices), 1), *(tables or target.data))
        self._base = base or (lambda inputs, *data: half_square(inputs))
        self._tempered = neg_log_likelihood or (
            lambda inputs, *data: target.given(*data).neg_log_likelihood(inputs)
        )

    def untempered(self, inputs: Tensor) -> Tensor:
        """The negative log likelihood that β weights."""
        return self._tempered(inputs, *self.data[1:])

    def energy(self, inputs: Tensor) -> Tensor:
        beta, *tables = self.data
        weighted = beta * by_problem(self.untempered(inputs), len(beta))
        return self._base(inputs, *tables) + weighted.flatten()

    def neg_log_likelihood(self, inputs: Tensor) -> Tensor:
        return self.energy(inputs) - half_square(inputs)
