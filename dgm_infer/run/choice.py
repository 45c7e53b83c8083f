"""Choose a sampler, a precision and a length of run for a problem."""

from typing import NamedTuple

import torch

from dgm_infer.errors import ModelError
from dgm_infer.generators.copies.placement import Placement
from dgm_infer.generators.decoder import Decoder
from dgm_infer.probing.probe import Probes, gradient_fault
from dgm_infer.samplers.gradient_free import ABCRejection, Blocks, FromPrior, Sweeping
from dgm_infer.samplers.settings import (
    HMC,
    ConstrainedHMC,
    ConstrainedLangevin,
    Hamiltonian,
    Sampler,
)
from dgm_infer.samplers.tempering import Tempering
from dgm_infer.targets.base import Target
from dgm_infer.targets.conditioned.condition import Conditioned
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.observation import Observation

TINY_NOISE = 0.02  # As a share of the output's spread under the prior.
FEWEST_CHAINS, ENOUGH_TO_TUNE = 4, 16


class Defaults(NamedTuple):
    """A sampler's run. There are enough chains that time goes to arithmetic, not call overhead."""

    chains: tuple[int, int, int, int]  # For a small, a medium, a large and a heavy model.
    warmup: int
    draws: int

    def chains_for(self, posterior: Target) -> int:
        """For each problem."""
        size = 0 if posterior.is_small else 1 if posterior.size <= 2**16 else 2
        total = self.chains[3 if posterior.cost.is_heavy else size]
        return max(FEWEST_CHAINS, total // posterior.metadata.problems)

    def warmup_for(self, chains: int) -> int:
        """Longer with few chains, which tell less in each iteration."""
        return round(self.warmup * max(1.0, ENOUGH_TO_TUNE / chains) ** 0.5)


DEFAULTS: dict[type[Sampler], Defaults] = {
    HMC: Defaults((128, 256, 32, 8), 70, 500),
    ConstrainedHMC: Defaults((64, 32, 8, 4), 30, 200),
    Sweeping: Defaults((128, 64, 32, 8), 200, 1000),
    FromPrior: Defaults((4, 4, 4, 4), 0, 1000),
    Tempering: Defaults((64, 32, 16, 8), 150, 3000),
}
ONE_STEP = Defaults((256, 32, 8, 4), 200, 1000)
PATHS, PATH_NUMBERS = Defaults((64, 32, 16, 8), 50, 300), 100_000


def chains_for_paths(posterior: Posterior) -> int:
    """For each problem of an SDE in blocks. Fewer as the path grows, down to 4."""
    fitting = (n for n in PATHS.chains if n * posterior.input_dim <= PATH_NUMBERS)
    return max(FEWEST_CHAINS, next(fitting, FEWEST_CHAINS) // posterior.problem.count)


def family(sampler: object) -> type[Sampler]:
    """The key of `DEFAULTS` that `sampler` belongs to."""
    for kind in DEFAULTS:
        if isinstance(sampler, kind):
            return kind
    raise ModelError(
        f"`sampler` is {sampler!r}. Pass one such as `HMC()` or `ConstrainedHMC()`, with the "
        "parentheses, or leave it out."
    )


def defaults_for(sampler: Sampler) -> Defaults:
    """Those of its family."""
    return ONE_STEP if isinstance(sampler, ConstrainedLangevin) else DEFAULTS[family(sampler)]


def is_sharp(posterior: Posterior, probes: Probes) -> bool:
    """Whether some noise may be tiny. Gram matrices square the ratio, so they then need float64."""
    if posterior.problem.predictor.noise_name is not None or posterior.exact_count:
        return True
    return min(_relative_noise(posterior, probes)) < TINY_NOISE


def _relative_noise(posterior: Posterior, probes: Probes) -> list[float]:
    data = posterior.data
    return (1 / (probes.spread[data.columns] * data.weight).amax(-1)).tolist()


def choose_sampler(
    posterior: Posterior, probes: Probes, wish: Sampler | None
) -> tuple[Sampler, str]:
    """`wish`, else the fastest sampler that is exact for every problem; and the reason."""
    if wish is not None and not needs_gradient(wish):
        return wish, "it was asked for"
    if posterior.problem.likelihood == "ball":
        return Blocks(), "a ball has no gradient"
    if fault := gradient_fault(posterior, probes):
        # A network without a gradient is a mistake, but a simulator may well be discrete.
        if wish or posterior.exact_count or isinstance(posterior.problem.generator, Decoder):
            raise ModelError(fault)
        return Blocks(), "the model has no usable gradient"
    return (wish, "it was asked for") if wish else _hamiltonian(posterior, probes)


def needs_gradient(sampler: Sampler) -> bool:
    """Whether it, or a sampler of one of its blocks, does."""
    members = [each for _, each in sampler.samplers] if isinstance(sampler, Blocks) else [sampler]
    return any(isinstance(each, Hamiltonian | Tempering) for each in members)


def _hamiltonian(posterior: Posterior, probes: Probes) -> tuple[Sampler, str]:
    if posterior.exact_count:
        return ConstrainedHMC(), "the noise is zero, so the posterior lies on a manifold"
    if posterior.observations[0].noise is None:
        return HMC(), "the posterior has a density in the input space"
    counts = [len(each.rows) for each in posterior.observations]
    if min(counts) >= posterior.input_dim:
        return HMC(), "the observations are noisy and at least as many as the inputs"
    # HMC's steps shrink with the noise, and a constrained step costs more with each observation.
    pairs = zip(counts, _relative_noise(posterior, probes), strict=True)
    if any(count < posterior.input_dim and noise < TINY_NOISE / count for count, noise in pairs):
        return ConstrainedHMC(), "the noise is tiny and there are fewer observations than inputs"
    return HMC(), "the noise is wide enough to cross in the input space"


def choose_placement(
    home: Placement, device: torch.device | str | None, dtype: torch.dtype | None
) -> Placement:
    """The model's own, unless the user chose."""
    if dtype not in (None, torch.float32, torch.float64):
        raise ModelError(f"`dtype` is {dtype!r}. Pass torch.float32 or torch.float64.")
    placement = home
    if device is not None:
        try:
            placement = placement._replace(device=torch.empty(0, device=device).device)
            torch.Generator(placement.device)
        except (RuntimeError, AssertionError, TypeError) as error:
            raise ModelError(
                f"Cannot use `device={device!r}` ({error}). Leave it out to follow the model."
            ) from error
    return placement if dtype is None else placement._replace(dtype=dtype)


def is_fine(observation: Observation) -> bool:
    """Whether float32 cannot resolve the noise.

    Where no noise is fixed, the data's spread stands in for it, or 1 if that is less: a likelihood
    of large counts is a small difference of large terms.
    """
    noise, values = observation.noise, observation.values
    if noise is None:
        spread = float(values.std(correction=0))
        return bool(min(spread or 1.0, 1.0) <= 1e-4 * values.abs().max())
    return bool((noise <= 1e-4 * values.abs()).any())


def obstacle(observation: Observation, inputs: int, sampler: Sampler | None) -> str | None:
    """Why `sampler`, or every sampler, is unable to solve a problem."""
    exact = observation.exact_count
    if exact and sampler is not None and not isinstance(sampler, ConstrainedHMC):
        return (
            f"{type(sampler).__name__} needs positive noise: with zero noise the posterior has no "
            "density in the input space. Use `ConstrainedHMC()`, or pass `noise` to `condition`."
        )
    if exact >= inputs:
        outcome = "no input reproduces them" if exact > inputs else "only isolated points remain"
        return (
            f"Exact conditioning needs fewer observed values than inputs. With {exact} values "
            f"and {inputs} inputs, in general {outcome}. Pass a positive `noise` to `condition`, "
            "or observe fewer values."
        )
    return None


def check_likelihood(problem: Conditioned, sampler: Sampler) -> None:
    """Refuse a likelihood that `sampler` cannot use, and settings that a generator cannot."""
    if isinstance(sampler, ConstrainedHMC) and (sampler.mass is not None or sampler.guidance):
        raise ModelError("`mass` and `guidance` are for a `Density`. Leave them out.")
    if problem.likelihood == "ball" and needs_gradient(sampler):
        raise ModelError("A ball has no gradient. Use `Blocks()`, or the Gaussian kernel.")
    if problem.likelihood != "gaussian" and isinstance(sampler, ConstrainedHMC):
        raise ModelError("ConstrainedHMC needs Gaussian or zero noise. Use `HMC()`.")
    unbounded = callable(problem.likelihood) or problem.predictor.noise_name is not None
    if unbounded and isinstance(sampler, ABCRejection):
        raise ModelError(
            "Rejection needs a bound on the likelihood, which a function or an inferred noise "
            "does not give. Use `ABCImportance()`."
        )
