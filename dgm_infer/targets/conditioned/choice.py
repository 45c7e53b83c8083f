"""Which samplers can solve a conditioned generator, which is fastest, and in what precision."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from dgm_infer.errors import ModelError
from dgm_infer.generators.decoder import Decoder
from dgm_infer.probing.probe import fails_to_factorise, gradient_fault
from dgm_infer.targets.metadata import require_a_survivor
from dgm_infer.targets.observation import Observation
from dgm_infer.targets.problem import Capability, TargetOptions

if TYPE_CHECKING:
    from dgm_infer.targets.conditioned.condition import Conditioned
    from dgm_infer.targets.conditioned.posterior import Posterior

TINY_NOISE = 0.02  # As a share of the output's spread under the prior.
ON_MANIFOLD = Capability.GRADIENT | Capability.CONSTRAINT


def solvable(problem: Conditioned, options: TargetOptions, in_blocks: bool) -> Conditioned:
    """`problem`, less those of its batch that the chosen sampler, or every one, cannot solve.

    A path `in_blocks` has a test of its own for too many exact values, which names the culprit.
    """
    refused = dict(problem.refused)
    inputs = problem.generator.input_dim
    for index, observation in problem.observations.items():
        exact = observation.exact_count
        if exact and options.needs is not None and Capability.CONSTRAINT not in options.needs:
            refused[index] = (
                f"{options.sampler} needs positive noise: with zero noise the posterior has no "
                "density in the input space. Use `ConstrainedHMC()`, or pass `noise` to "
                "`condition`."
            )
        elif exact == inputs or (exact > inputs and not in_blocks):
            outcome = (
                "no input reproduces them" if exact > inputs else "only isolated points remain"
            )
            refused[index] = (
                f"Exact conditioning needs fewer observed values than inputs. With {exact} values "
                f"and {inputs} inputs, in general {outcome}. Pass a positive `noise` to "
                "`condition`, or observe fewer values."
            )
    require_a_survivor(refused, problem.count, problem.batch)
    kept = {k: each for k, each in problem.observations.items() if k not in refused}
    return replace(problem, observations=kept, refused=refused)


def fastest_method(posterior: Posterior) -> tuple[Capability, str]:
    """What the fastest exact sampler needs of a probed `posterior`, and why it is that one."""
    if posterior.is_ball:
        return Capability.PRIOR, "a ball has no gradient"
    if fault := gradient_fault(posterior):
        # A network without a gradient is a mistake, but a simulator may well be discrete.
        if posterior.exact_count or isinstance(posterior.generator, Decoder):
            raise ModelError(fault)
        return Capability.PRIOR, "the model has no usable gradient"
    if posterior.exact_count:
        return ON_MANIFOLD, "the noise is zero, so the posterior lies on a manifold"
    if posterior.observations[0].noise is None:
        return Capability.GRADIENT, "the posterior has a density in the input space"
    counts = [len(each.rows) for each in posterior.observations]
    if min(counts) >= posterior.input_dim:
        return Capability.GRADIENT, "the observations are noisy and at least as many as the inputs"
    # HMC's steps shrink with the noise, and a constrained step costs more with each observation.
    pairs = zip(counts, _relative_noise(posterior), strict=True)
    if any(count < posterior.input_dim and noise < TINY_NOISE / count for count, noise in pairs):
        return ON_MANIFOLD, "the noise is tiny and there are fewer observations than inputs"
    return Capability.GRADIENT, "the noise is wide enough to cross in the input space"


def needs_float64(posterior: Posterior) -> bool:
    """Whether float32 would spoil the energy, for any sampler."""
    if posterior.likelihood is not None and posterior.likelihood.is_float64:
        return True
    return any(map(_is_too_fine, posterior.observations)) or fails_to_factorise(posterior)


def may_have_tiny_noise(posterior: Posterior) -> bool:
    """Whether Gram matrices, which square the ratio of signal to noise, need float64."""
    if posterior.problem.predictor.noise_name is not None or posterior.exact_count:
        return True
    return min(_relative_noise(posterior)) < TINY_NOISE


def _relative_noise(posterior: Posterior) -> list[float]:
    data = posterior.data
    return (1 / (posterior.probes.spread[data.columns] * data.weight).amax(-1)).tolist()


def _is_too_fine(observation: Observation) -> bool:
    """Whether float32 cannot resolve the noise.

    Where no noise is fixed, the data's spread stands in for it, or 1 if that is less: a likelihood
    of large counts is a small difference of large terms.
    """
    noise, values = observation.noise, observation.values
    if noise is None:
        spread = float(values.std(correction=0))
        return bool(min(spread or 1.0, 1.0) <= 1e-4 * values.abs().max())
    return bool((noise <= 1e-4 * values.abs()).any())
