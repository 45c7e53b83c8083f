"""A conditioned generator as energies on its inputs (Graham & Storkey 2017, equation 8)."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import vmap
from torch.nn.functional import softplus

from dgm_infer.generators.placement import Placement
from dgm_infer.problems.conditioned import Conditioned


class Posterior:
    """A problem on one device and dtype. Methods take inputs `(chain, d)`; energies are `(chain,)`.

    Energies are negative log densities, up to a constant.
    """

    def __init__(self, problem: Conditioned, placement: Placement) -> None:
        self.problem, self.placement = problem, placement
        self.predict = problem.predictor.placed(placement)
        self.input_dim = problem.generator.input_dim
        self.values = placement.put(problem.observation.values)
        noise = torch.ones_like(self.values) if problem.noise is None else problem.noise
        self.exact = placement.put(noise == 0)
        # Noisy residuals count in standard deviations; exact ones keep the data's units.
        self.unit = placement.put(noise).masked_fill(self.exact, 1.0)
        self._partly_exact = problem.exact_count > 0

    @property
    def size(self) -> int:
        """Inputs times outputs, as a rough measure of the model's cost."""
        return self.input_dim * self.problem.predictor.output_size

    @property
    def is_small(self) -> bool:
        """Whether a batch's time goes to call overhead, so that more chains are nearly free."""
        return self.size <= 2048

    def residual(
        self, inputs: Tensor, compare: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """`(prediction - data) / noise`, `(chain, m)`, and `Σ log noise` where that varies.

        `compare(prediction)` stands in for the subtraction.
        """
        predicted = self.predict(inputs)
        difference = compare(predicted["mean"]) if compare else predicted["mean"] - self.values
        if "scale" in predicted:
            return difference / predicted["scale"], predicted["scale"].log().sum(-1)
        return difference / self.unit, inputs.new_zeros(len(inputs))

    def misfit(self, inputs: Tensor) -> Tensor:
        """The negative log likelihood of the noisy observations."""
        likelihood = self.problem.likelihood
        if likelihood == "gaussian":
            residual, log_scale = self.residual(inputs)
            if self._partly_exact:
                residual = residual.masked_fill(self.exact, 0.0)
            return log_scale + half_square(residual)
        mean = self.predict(inputs)["mean"]
        if callable(likelihood):
            log_densities = vmap(likelihood, in_dims=(0, None))(mean, self.values)
            return -log_densities.reshape(len(inputs), -1).sum(-1)
        return (softplus(mean) - self.values * mean).sum(-1)

    def energy(self, inputs: Tensor) -> Tensor:
        """The standard-normal prior's energy plus `misfit`."""
        return half_square(inputs) + self.misfit(inputs)


def half_square(vectors: Tensor) -> Tensor:
    """`|v|² / 2` along the last axis."""
    return (vectors * vectors).sum(-1) / 2
