"""`BlackBox`: a simulator without derivatives (Meeds, Leenders & Welling 2015).

A position is the parameters' standard-normal inputs, then one more standard normal for each
replicate, whose bits seed that replicate's generator.
"""

import copy
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError, whole_number
from dgm_infer.generators.base import probe_inputs
from dgm_infer.generators.copies.placement import CPU, Placement
from dgm_infer.generators.cost import Cost
from dgm_infer.generators.reshaped import Reshaped
from dgm_infer.geometry.base import cholesky, log_diagonal_sum
from dgm_infer.priors.parameters import Parameters
from dgm_infer.targets.base import Target, half_square
from dgm_infer.targets.black_box.calls import Calls
from dgm_infer.targets.fit import Fit, assess_fit
from dgm_infer.targets.observation import read_observation
from dgm_infer.targets.problem import Capability, Metadata, Problem, TargetOptions

PROBES = 100  # Prior draws on which to try the simulator.
APPROXIMATE = (
    "; the draws are approximate, and a model written in torch as a `Simulator` has exact samplers"
)


class BlackBox(Problem):
    """A NumPy simulator with a prior and observed statistics. Its parameters are named `theta`.

    Its samplers are approximate. For exact ones, write the model in torch as a `Simulator`.

    Args:
        simulate: A function `simulate(theta, rng)` that takes a vector of parameters and a NumPy
            `Generator`, and returns summary statistics.
        prior: A distribution of torch or SciPy, or a list of them. Discrete ones give integers.
        observed: The observed statistics. NaN means missing.
        epsilon: The Gaussian kernel's standard deviation: a number, or one for each statistic.
        replicates: The number of simulations for each estimate of the likelihood.
        vectorised: Whether `simulate` takes `(n, parameters)` and a list of `n` generators.
        executor: A `concurrent.futures.Executor` to run the simulations.

    >>> from torch.distributions import Normal
    >>> BlackBox(lambda theta, rng: rng.normal(theta), Normal(0.0, 1.0), 0.5, epsilon=0.2)
    <BlackBox with 1 parameters and 1 statistics>
    """

    def __init__(
        self,
        simulate: Callable[..., Any],
        prior: Any,
        observed: Any,
        *,
        epsilon: Any,
        replicates: int = 1,
        vectorised: bool = False,
        executor: Executor | None = None,
    ) -> None:
        if not callable(simulate):
            raise ModelError("`simulate` is not a function. Pass `simulate(theta, rng)`.")
        if executor is not None and not hasattr(executor, "submit"):
            raise ModelError("`executor` must be one from `concurrent.futures`, or be left out.")
        data, widths = as_numbers("observed", observed).flatten(), as_numbers("epsilon", epsilon)
        if widths.numel() not in (1, len(data)) or not ((widths > 0) & widths.isfinite()).all():
            raise ModelError(
                f"`epsilon` is {epsilon!r}. Pass a positive number, or one for each of the "
                f"{len(data)} statistics."
            )
        self._known = read_observation(data, None, widths.flatten())
        self._prior = Parameters(prior)
        self._replicates = whole_number("replicates", replicates, 1)
        self._calling = simulate, self._known, bool(vectorised), executor

    def __repr__(self) -> str:
        return (
            f"<BlackBox with {self._prior.size} parameters and {len(self._known.rows)} statistics>"
        )

    def refusals(self) -> dict[Capability, str]:
        message = "Evidence needs gradients. Write the model in torch, as a `Simulator`."
        return {Capability.EVIDENCE: message}

    def target(self, options: TargetOptions) -> "BlackBoxTarget":
        if options.needs is not None and Capability.SIMULATIONS not in options.needs:
            raise ModelError(
                f"{options.sampler} cannot sample a `BlackBox`. Use `HamiltonianABC()` or "
                "`SyntheticMCMC()`, or write the model in torch as a `Simulator`."
            )
        if str(options.device or "cpu") != "cpu" or options.dtype not in (None, torch.float64):
            raise ModelError(
                "A `BlackBox` runs on the CPU in float64. Leave `device` and `dtype` out."
            )
        return BlackBoxTarget(self, options.init)


class BlackBoxTarget(Target):
    """A black box's simulations, and the likelihood that they estimate.

    Attributes:
        is_kernel: Whether the likelihood is the mean of the replicates' kernels, or synthetic.
    """

    needs, reason = Capability.SIMULATIONS, "the simulator has no derivatives"
    caveat = APPROXIMATE
    draws_are_inputs = False
    no_finite_energy = (
        "The simulator failed at all of {count} prior draws. Narrow the prior, or pass `init`."
    )
    why_not_fused = "the simulator is not written in torch"

    def __init__(self, problem: BlackBox, init: Any = None) -> None:
        super().__init__(Reshaped((problem._prior.size,), "theta"), Placement(CPU, torch.float64))
        self.prior, self.replicates = problem._prior, problem._replicates
        self._known = problem._known
        self._init = init
        self.calls = Calls(*problem._calling)
        self.is_kernel = self.replicates == 1
        self.metadata = Metadata("theta", (), {0: self._known}, {})
        self.data = (self._known.values[None],)
        self.size = self.prior.size
        self.cost = Cost(8 * self.replicates * len(self._known.data), 0, 1)
        self.chunk = 1

    def with_likelihood(self, likelihood: str) -> Self:
        """This target, with the same count of calls, under `likelihood`: synthetic or kernel."""
        twin = copy.copy(self)
        twin.is_kernel = likelihood == "kernel" or self.replicates == 1
        return twin

    def probed(self, finite_inputs: Tensor | None) -> Self:
        thetas = self.prior(probe_inputs(PROBES, self.input_dim, self.placement))
        if self._init is not None:
            given = as_numbers("init", self._init).flatten()
            if len(given) < self.input_dim or len(given) % self.input_dim:
                return self  # Reading `init` will refuse its shape.
            first = given[None, : self.input_dim]
            thetas = self.prior(self.prior.inputs_for(first)).expand_as(thetas)
        self.calls.probe(thetas.numpy())
        return self

    @property
    def simulations(self) -> dict[str, int]:
        return {"made": self.calls.tally.made, "failed": self.calls.tally.failed}

    def criticise(self, draws: dict[int, Tensor]) -> tuple[dict[int, Fit], list[str]]:
        return {k: assess_fit(each, self.generator._blocks()) for k, each in draws.items()}, []

    def fingerprint(self) -> list[Tensor]:
        thetas = self.prior(probe_inputs(2, self.input_dim, self.placement))
        return [thetas, torch.from_numpy(self.calls.first), thetas.new_tensor(self.replicates)]

    def _arguments(self, inputs: Tensor, seeds: Tensor) -> tuple[np.ndarray, np.ndarray]:
        thetas = self.prior(inputs).repeat_interleave(seeds.shape[1], dim=0)
        return thetas.numpy(), seeds.flatten().contiguous().numpy().view("uint64")

    def simulate(self, inputs: Tensor, seeds: Tensor) -> Tensor:
        """Statistics `(n, k, m)` for inputs `(n, d)` and seeds `(n, k)`, less the data, over ε."""
        table = torch.from_numpy(self.calls(*self._arguments(inputs, seeds)))[:, self._known.rows]
        return ((table - self.data[0]) / self._known.noise).unflatten(0, seeds.shape)

    def require_repeatable(self, inputs: Tensor, seeds: Tensor) -> None:
        """Refuse a simulator whose noise at these arguments of `simulate` is not from `rng`."""
        self.calls.require_repeatable(*self._arguments(inputs, seeds))

    def shares_of(self, gaps: Tensor) -> Tensor:
        """How much each replicate counts in the likelihood, `(n, k)`. Each row sums to 1."""
        if not self.is_kernel:
            return torch.full_like(gaps[..., 0], 1 / self.replicates)
        return _log_kernels(gaps).softmax(1).nan_to_num(1 / self.replicates)

    def neg_log_likelihood_of(self, gaps: Tensor) -> Tensor:
        """`(n,)` from `simulate`'s `gaps`, by equation 7 or 10. NaN where all replicates failed.

        A failed replicate counts as one that missed the data: the likelihood is that of the others,
        times their share. The synthetic covariance is diagonal, as in the paper, unless there are
        at least twice as many replicates as statistics.
        """
        works = ~gaps[..., :1].isnan()
        count = works.sum(1).to(gaps.dtype)
        if self.is_kernel:
            return -_log_kernels(gaps).logsumexp(1).where(count[:, 0] > 0, math.nan)
        mean = gaps.where(works, 0.0).sum(1) / count
        degrees = (count - 1).clamp(min=1)
        centred = (gaps - mean[:, None]).where(works, 0.0)
        penalty = -(count[:, 0] / self.replicates).log()
        if not 1 < gaps.shape[2] <= self.replicates // 2:
            variance = 1 + centred.square().sum(1) / degrees
            return (mean * mean / variance + variance.log()).sum(-1) / 2 + penalty
        covariance = centred.mT @ centred / degrees[..., None]
        factor = cholesky(covariance + torch.ones_like(mean).diag_embed())
        whitened = torch.linalg.solve_triangular(factor, mean[..., None], upper=False)
        return half_square(whitened[..., 0]) + log_diagonal_sum(factor) + penalty


def _log_kernels(gaps: Tensor) -> Tensor:
    return -half_square(gaps).nan_to_num(math.inf, math.inf)
