"""Which samplers can solve a conditioned generator, and which of them is fastest."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from dgm_infer.errors import ModelError
from dgm_infer.generators.decoder import Decoder
from dgm_infer.probing.probe import gradient_fault
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.observation import Observation
from dgm_infer.targets.problem import Capability, TargetOptions, require_a_survivor

if TYPE_CHECKING:
    from dgm_infer.targets.conditioned.problem import Conditioned

TINY_NOISE = 0.02  # Noise below this share of the output's spread under the prior is tiny.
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
    if posterior.observations[0].noise is None or posterior.problem.predictor.noise_name:
        return Capability.GRADIENT, "the posterior has a density in the input space"
    counts = [len(each.rows) for each in posterior.observations]
    if min(counts) >= posterior.input_dim:
        return Capability.GRADIENT, "the observations are noisy and at least as many as the inputs"
    if posterior.model.recomputes:
        return Capability.GRADIENT, "the model is too large for Jacobians"
    # HMC's steps shrink with the noise, and a constrained step costs more with each observation.
    # It also needs second derivatives, which grow rougher with each pass through a network.
    pairs = zip(counts, relative_noise(posterior), strict=True)
    tiny = TINY_NOISE / posterior.generator._network_calls()
    if any(count < posterior.input_dim and noise < tiny / count for count, noise in pairs):
        return ON_MANIFOLD, "the noise is tiny and there are fewer observations than inputs"
    return Capability.GRADIENT, "the noise is wide enough to cross in the input space"


def relative_noise(posterior: Posterior) -> list[float]:
    """Each problem's smallest ratio of noise to an output's spread under the prior."""
    data = posterior.data
    return (1 / (posterior.probes.spread[data.columns] * data.weight).amax(-1)).tolist()


def is_too_fine(observation: Observation) -> bool:
    """Whether float32 cannot resolve the noise.

    Where no noise is fixed, the data's spread stands in for it, or 1 if that is less: a likelihood
    of large counts is a small difference of large terms.
    """
    noise, values = observation.noise, observation.values
    if noise is None:
        spread = float(values.std(correction=0))
        return bool(min(spread or 1.0, 1.0) <= 1e-4 * values.abs().max())
    return bool((noise <= 1e-4 * values.abs()).any())
