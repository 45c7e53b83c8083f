"""Check the arguments of a run and its model, and fill in the defaults."""

from contextlib import suppress
from dataclasses import replace

from dgm_infer.errors import ModelError, whole_number
from dgm_infer.inference.plan import Plan, Request, in_blocks
from dgm_infer.jit.state import JitState
from dgm_infer.probing.differentiation import choose_derivatives
from dgm_infer.probing.probe import Probes, fails_to_factorise, probe, resolves_float64
from dgm_infer.probing.sparsity import may_have_structure
from dgm_infer.run.black_box_plan import plan_black_box
from dgm_infer.run.choice import (
    PATHS,
    chains_for_paths,
    check_likelihood,
    choose_placement,
    choose_sampler,
    defaults_for,
    family,
    is_fine,
    is_sharp,
    obstacle,
)
from dgm_infer.run.density_plan import plan_density
from dgm_infer.run.memory import check_size, jacobian_width, path_width
from dgm_infer.samplers.gradient_free import FromPrior
from dgm_infer.samplers.likelihood_free import LikelihoodFree
from dgm_infer.samplers.settings import HMC, ConstrainedHMC, Sampler
from dgm_infer.sde.probe import probe_equation
from dgm_infer.smc.abc import tame_probes
from dgm_infer.targets.black_box.black_box import BlackBox
from dgm_infer.targets.conditioned.condition import Conditioned, Refusals
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.density.density import Density

Problem = Conditioned | Density | BlackBox


def make_plan(problem: Problem, request: Request) -> Plan:
    """Cheap refusals come first."""
    chains, draws, warmup = (
        None if (given := getattr(request, name)) is None else whole_number(name, given, least)
        for name, least in (("chains", 1), ("draws", 1), ("warmup", 0))
    )
    compile = None if request.compile is None else bool(request.compile)
    request = request._replace(chains=chains, draws=draws, warmup=warmup, compile=compile)
    with (jit_state := JitState(compile)).in_use():
        return _plan(problem, request)._replace(request=request, jit_state=jit_state)


def _plan(problem: Problem, request: Request) -> Plan:
    sampler, dtype = request.sampler, request.dtype
    if isinstance(problem, BlackBox):
        return plan_black_box(problem, request)
    if isinstance(sampler, LikelihoodFree):
        raise ModelError(
            f"{type(sampler).__name__} is an approximate sampler for a `BlackBox`. This "
            "problem has exact ones: leave `sampler` out."
        )
    if isinstance(problem, Density):
        return plan_density(problem, request)
    problem = _solvable(problem, sampler)
    placement = choose_placement(problem.home(), request.device, dtype)
    prunes, wide = request.compile is not False, None
    if in_blocks(problem, sampler):
        if dtype is None:
            with suppress(ModelError):  # The model may insist on float32.
                wide = Posterior(problem, placement.widest(), prunes)
        return _plan_blocks(wide or Posterior(problem, placement, prunes), request)
    if isinstance(sampler, ConstrainedHMC) and sampler.block_length is not None:
        raise ModelError(
            "`block_length` is for the `x` of an SDE, observed without an `operator`. Leave it out."
        )
    return _plan_generator(Posterior(problem, placement, prunes), request)


def _plan_generator(posterior: Posterior, request: Request) -> Plan:
    sampler, dtype, warmup = request.sampler, request.dtype, request.warmup

    def sized(settings: Sampler, width: int) -> tuple[int, int]:
        defaults = defaults_for(settings)
        chains = request.chains or defaults.chains_for(posterior)
        check_size(posterior, width, chains, request.held(draws := request.draws or defaults.draws))
        return chains, draws

    likely = sampler or (ConstrainedHMC() if posterior.exact_count else HMC())
    dense = isinstance(likely, ConstrainedHMC) and not may_have_structure(posterior)
    sized(likely, dense * jacobian_width(posterior, None))
    wide = None
    if dtype is None and _needs_float64(posterior):
        wide = _widened(posterior)
    posterior, probes = wide or (posterior, probe(posterior, tame_probes))
    settings, reason = choose_sampler(posterior, probes, sampler)
    derivatives, width = None, 0
    if isinstance(settings, ConstrainedHMC):
        if dtype is None and is_sharp(posterior, probes):
            posterior, probes = _widened(posterior) or (posterior, probes)
        derivatives = choose_derivatives(posterior, probes, structured=True)
        width = jacobian_width(posterior, derivatives.structure)
    chains, draws = sized(settings, width)
    if warmup is None or isinstance(settings, FromPrior):
        warmup = defaults_for(settings).warmup_for(chains)
    return Plan(posterior, settings, reason, chains, draws, warmup, probes, derivatives)


def _plan_blocks(posterior: Posterior, request: Request) -> Plan:
    """There is no probe of whole paths, which may overflow where short blocks do not."""
    sampler, warmup = request.sampler, request.warmup
    chains, draws = request.chains or chains_for_paths(posterior), request.draws or PATHS.draws
    check_size(posterior, path_width(posterior), chains, request.held(draws))
    probe_equation(posterior)
    reason = (
        "it was asked for" if sampler else "an SDE's path can be sampled in blocks, at any noise"
    )
    warmup = PATHS.warmup_for(chains) if warmup is None else warmup
    settings = sampler or ConstrainedHMC()
    return Plan(posterior, settings, reason, chains, draws, warmup)


def _needs_float64(posterior: Posterior) -> bool:
    if posterior.likelihood is not None and posterior.likelihood.is_float64:
        return True
    return any(map(is_fine, posterior.observations)) or fails_to_factorise(posterior)


def _widened(posterior: Posterior) -> tuple[Posterior, Probes] | None:
    """The problem in float64, unless it is that already or the model cannot compute in it."""
    if (widest := posterior.placement.widest()) == posterior.placement:
        return None
    try:
        wide = Posterior(posterior.problem, widest, posterior.prunes)
        probes = probe(wide, tame_probes)
    except Exception:  # It may insist on float32, by any kind of error.
        return None
    return (wide, probes) if resolves_float64(wide, probes) else None


def _solvable(problem: object, sampler: Sampler | None) -> Conditioned:
    """`problem`, less those of its batch that `sampler` cannot solve."""
    if not isinstance(problem, Conditioned):
        raise ModelError(
            f"Cannot sample a {type(problem).__name__}. Pass `condition(generator, observed)`, a "
            "`Density` or a `BlackBox`, or draw from the prior with `generator.simulate(n)`."
        )
    if sampler is not None:
        family(sampler)
        check_likelihood(problem, sampler)
    refused = Refusals(problem.refused)
    # Blocks have a test of their own for too many exact values, which names the one at fault.
    inputs = problem.generator.input_dim
    for index, observation in problem.observations.items():
        if in_blocks(problem, sampler) and observation.exact_count > inputs:
            continue
        if reason := obstacle(observation, inputs, sampler):
            refused[index] = reason
    refused.require_a_survivor(problem.count, problem.batch)
    kept = {k: each for k, each in problem.observations.items() if k not in refused}
    return replace(problem, observations=kept, refused=refused)
