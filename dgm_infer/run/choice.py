"""Choose a sampler and a precision for a problem, and refuse what cannot be sampled."""

import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.generators.placement import Placement
from dgm_infer.problems.conditioned import Conditioned
from dgm_infer.problems.posterior import Posterior
from dgm_infer.problems.probe import prior_spread
from dgm_infer.samplers.settings import HMC, ConstrainedHMC, Hamiltonian

TINY_NOISE = 0.02  # As a share of the output's spread under the prior.
MAX_BYTES = 8 * 2**30


def is_sharp(posterior: Posterior, probes: Tensor) -> bool:
    """Whether some noise may be tiny. Gram matrices square the ratio, so they then need float64."""
    if posterior.problem.noise is None or posterior.problem.exact_count:
        return True
    return _relative_noise(posterior, probes) < TINY_NOISE


def _relative_noise(posterior: Posterior, probes: Tensor) -> float:
    return 1 / float(prior_spread(posterior.residual(probes)[0]).max())


def choose_sampler(
    posterior: Posterior, probes: Tensor, wish: Hamiltonian | None
) -> tuple[Hamiltonian, str]:
    """`wish`, else the faster sampler that is exact for the problem; and the reason."""
    problem = posterior.problem
    if wish is not None:
        return wish, "it was asked for"
    if problem.exact_count:
        return ConstrainedHMC(), "the noise is zero, so the posterior lies on a manifold"
    if problem.noise is None:
        return HMC(), "the posterior has a density in the input space"
    if len(posterior.values) >= posterior.input_dim:
        return HMC(), "the observations are noisy and at least as many as the inputs"
    # HMC's steps shrink with the noise, and a constrained step costs more with each observation.
    if _relative_noise(posterior, probes) < TINY_NOISE / len(posterior.values):
        return ConstrainedHMC(), "the noise is tiny and there are fewer observations than inputs"
    return HMC(), "the noise is wide enough to cross in the input space"


def choose_placement(
    problem: Conditioned,
    device: torch.device | str | None,
    dtype: torch.dtype | None,
) -> Placement:
    """The model's own, but float64 where float32 cannot resolve the noise."""
    if dtype not in (None, torch.float32, torch.float64):
        raise ModelError(f"`dtype` is {dtype!r}. Pass torch.float32 or torch.float64.")
    placement = problem.home()
    if device is not None:
        try:
            placement = placement._replace(device=torch.empty(0, device=device).device)
            torch.Generator(placement.device)
        except (RuntimeError, AssertionError, TypeError) as error:
            raise ModelError(
                f"Cannot use `device={device!r}` ({error}). Leave it out to follow the model."
            ) from error
    if dtype is not None:
        return placement._replace(dtype=dtype)
    noise, values = problem.noise, problem.observation.values
    fine = noise is not None and bool((noise <= 1e-4 * values.abs()).any())
    return placement.widest() if fine else placement


def check_solvable(problem: Conditioned, sampler: Hamiltonian | None) -> None:
    """Refuse a problem that `sampler`, or every sampler, is unable to solve."""
    exact, inputs = problem.exact_count, problem.generator.input_dim
    if exact and isinstance(sampler, HMC):
        raise ModelError(
            "HMC needs positive noise: with zero noise the posterior has no density in the input "
            "space. Use `ConstrainedHMC()`, or pass `noise` to `condition`."
        )
    if exact >= inputs:
        outcome = "no input reproduces them" if exact > inputs else "only isolated points remain"
        raise ModelError(
            f"Exact conditioning needs fewer observed values than inputs. With {exact} values "
            f"and {inputs} inputs, in general {outcome}. Pass a positive `noise` to `condition`, "
            "or observe fewer values."
        )
    if problem.likelihood != "gaussian" and isinstance(sampler, ConstrainedHMC):
        raise ModelError("ConstrainedHMC needs Gaussian or zero noise. Use `HMC()`.")


def check_size(posterior: Posterior, sampler: Hamiltonian, chains: int, draws: int) -> None:
    """Refuse a run whose draws, or whose Jacobians, would pass `MAX_BYTES`."""
    inputs, observed = posterior.input_dim, len(posterior.values)
    parts = {"draws": draws * (inputs + 8)}
    if isinstance(sampler, ConstrainedHMC):
        # About eight copies are alive at once. Mixed noise needs a column for each observation.
        mixed = 0 < posterior.problem.exact_count < observed
        parts["Jacobians"] = 8 * observed * (inputs + mixed * observed)
    for part, numbers in parts.items():
        if (size := chains * numbers * posterior.placement.dtype.itemsize) > MAX_BYTES:
            raise ModelError(
                f"The {part} of {chains} chains would take {size / 2**30:,.0f} GiB, past the limit "
                f"of {MAX_BYTES / 2**30:.0f} GiB. Use fewer chains, or "
                + ("fewer draws." if part == "draws" else "`HMC()` with positive noise.")
            )
