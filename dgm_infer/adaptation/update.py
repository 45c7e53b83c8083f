"""A gradient-free update of one block of inputs, with its tuning for each problem."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from dgm_infer.adaptation.step_size import StepSize, update_all
from dgm_infer.batch import for_each_chain
from dgm_infer.distributed import average, total
from dgm_infer.mcmc import slice as slices
from dgm_infer.mcmc.likelihood import BatchedLikelihood, ChainState
from dgm_infer.mcmc.metropolis import random_walk, towards_prior
from dgm_infer.samplers.gradient_free import (
    EllipticalSlice,
    Independence,
    LinearSlice,
    PseudoMarginal,
    RandomWalk,
    Sweeping,
)

Kernel = Callable[..., tuple[ChainState, Tensor]]
LARGEST_DENSE = 128
MEMORY = 0.1  # The share of the last covariance that is kept, in case the draws are degenerate.


class Update:
    """`kernel` on the inputs `block`.

    Args:
        size: Its step, angle or width.
        rate: The rate to tune `size` towards, or `None` to leave it.
        shaped: Whether its `scale` follows the covariance of the draws.
    """

    saved = ("sizes", "scale", "_covariance")

    def __init__(
        self,
        kernel: Kernel,
        block: Tensor,
        problems: int,
        size: float,
        *,
        rate: float | None = None,
        shaped: bool = False,
        largest: float = 100.0,
    ) -> None:
        self.kernel, self.block, self._tuned, self._shaped = kernel, block, rate is not None, shaped
        largest = largest if self._tuned else math.inf
        self.sizes = [StepSize(size, largest, rate or 0.5) for _ in range(problems)]
        self.scale = torch.ones(problems, len(block), device=block.device, dtype=torch.float32)
        self._covariance: Tensor | None = None

    def __call__(
        self, target: BatchedLikelihood, state: ChainState, rng: torch.Generator
    ) -> tuple[ChainState, Tensor]:
        size = for_each_chain([each.value for each in self.sizes], state.neg_log_likelihood)[
            :, None
        ]
        return self.kernel(target, state, self.block, size, self.scale.to(size), rng)

    def tune(self, rate: Tensor) -> None:
        """Adjust the size to the `rate` `(chain,)` that the last update gave."""
        if self._tuned:
            update_all(self.sizes, rate, [1] * len(self.sizes))

    def fit(self, positions: Tensor) -> None:
        """Follow the draws `(problem, n, d)`."""
        for size in self.sizes:
            size.restart()
        count, width = int(total(torch.tensor(positions.shape[1], device="cpu"))), len(self.block)
        if not self._shaped or count < 2:
            return
        values = positions.index_select(2, self.block).cpu().double().nan_to_num()
        values = values - average(values.mean(1, keepdim=True))
        if width > LARGEST_DENSE:
            found = total(values.square().sum(1)) / count
        else:
            found = total(values.mT @ values) / count
            trust = count / (count + width)
            found = trust * found + (1 - trust) * found.diagonal(dim1=1, dim2=2).diag_embed()
        if self._covariance is None:
            unit = 1e-3 * torch.ones_like(values[:, 0])
            self._covariance = found + (unit if found.ndim == 2 else unit.diag_embed())
        self._covariance = (1 - MEMORY) * found + MEMORY * self._covariance
        if found.ndim == 2:
            self.scale = self._covariance.sqrt().to(positions)
        else:
            variances, axes = torch.linalg.eigh(self._covariance)
            self.scale = (axes * variances.clamp(min=0).sqrt()[:, None]).mT.to(positions)


def update_for(settings: Sweeping, block: Tensor, problems: int) -> Update:
    """The update that `settings` describe."""
    make, root = partial(Update, block=block, problems=problems), math.sqrt(len(block))
    match settings:
        case RandomWalk(step_size=None):
            # The best acceptance for a Gaussian falls from 0.44 in one dimension to 0.234.
            return make(random_walk, size=2.38 / root, rate=0.234 + 0.2 / len(block), shaped=True)
        case RandomWalk(step_size=size) if size is not None:
            return make(random_walk, size=size)
        case PseudoMarginal(step_size=given):
            # Not by acceptance: a noisy estimator keeps that low however small the step is.
            kernel = partial(random_walk, redraw_rest=True)
            return make(kernel, size=given or 2.38 / root, shaped=given is None)
        case LinearSlice(width=width, step_out=step_out, reflective=reflective):
            kernel = partial(slices.linear, step_out=step_out, reflective=reflective)
            if width is not None:
                return make(kernel, size=width)
            # Stepping out makes the rate say little of the width.
            rate, first = None if step_out else 0.6, 1.0 if reflective else 4.0
            return make(
                kernel, size=first, rate=rate, shaped=not reflective, largest=4 * first * root
            )
        case Independence():
            return make(towards_prior, size=math.pi / 2)
        case EllipticalSlice():
            return make(slices.elliptical, size=2 * math.pi)
    raise NotImplementedError(settings)


def rotation(block: Tensor, problems: int) -> Update:
    """Independence, in steps that are tuned to be accepted. It suits a large block of noise."""
    return Update(towards_prior, block, problems, 0.5, rate=0.3, largest=math.pi / 2)
