"""`sample`: start, warm-up and draws."""

import sys
import warnings
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.errors import ConvergenceWarning, ModelError, whole_number
from dgm_infer.generators.placement import derivatives_enabled
from dgm_infer.problems.conditioned import Conditioned
from dgm_infer.problems.posterior import Posterior
from dgm_infer.problems.probe import probe
from dgm_infer.randomness import make_rng
from dgm_infer.run.chains import Chains, InputChains, ManifoldChains
from dgm_infer.run.choice import (
    check_size,
    check_solvable,
    choose_placement,
    choose_sampler,
    is_sharp,
)
from dgm_infer.run.diagnostics import complaints
from dgm_infer.run.result import Result
from dgm_infer.run.start import read_init
from dgm_infer.run.trace import Trace
from dgm_infer.run.variables import Variables
from dgm_infer.samplers.settings import HMC, ConstrainedHMC, Hamiltonian

CHAINS: dict[type[Hamiltonian], type[Chains]] = {HMC: InputChains, ConstrainedHMC: ManifoldChains}


def sample(
    problem: Conditioned,
    sampler: HMC | ConstrainedHMC | None = None,
    *,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    init: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
) -> Result:
    """Draw from the posterior, with all chains in one batch.

    Ctrl-C while sampling returns the draws so far. Before the first draw, it interrupts as usual.

    Args:
        problem: What `condition` returned.
        sampler: `HMC()` or `ConstrainedHMC()`. `None` picks the faster that is exact.
        chains: By default from 32 to 256 for `HMC` and 8 to 64 for `ConstrainedHMC`, by size.
        draws: Draws kept from each chain: 500 for `HMC` and 200 for `ConstrainedHMC` by default.
        warmup: Tuning iterations: 70 for `HMC` and 30 for `ConstrainedHMC` by default.
        seed: The same seed gives the same draws on the same machine. `None` takes a fresh one.
        init: Standard-normal inputs, `(input_dim,)` or `(chains, input_dim)`, to start from in
            place of annealing from the prior.
        device: By default, the model's.
        dtype: By default the model's, but float64 where the noise is zero or very small.
        progress: Whether to show the choice of sampler and progress bars, on standard error.

    >>> from dgm_infer import Simulator, condition
    >>> ring = condition(Simulator(lambda u: u.square().sum(), {"u": (2,)}), 1.0)
    >>> result = sample(ring, chains=8, draws=200, seed=0, progress=False)
    >>> bool((result["u"].norm(dim=-1) - 1).abs().max() < 1e-8)
    True
    """
    _check_types(problem, sampler)
    draws = None if draws is None else whole_number("draws", draws, 1)
    chains = None if chains is None else whole_number("chains", chains, 1)
    warmup = None if warmup is None else whole_number("warmup", warmup, 0)
    check_solvable(problem, sampler)
    with derivatives_enabled():
        posterior = Posterior(problem, choose_placement(problem, device, dtype))
        probes = probe(posterior)
        settings, reason = choose_sampler(posterior, probes, sampler)
        widest = posterior.placement.widest()
        may_widen = dtype is None and widest != posterior.placement
        if may_widen and isinstance(settings, ConstrainedHMC) and is_sharp(posterior, probes):
            posterior, probes = Posterior(problem, widest), widest.put(probes)
        if progress and sampler is None:
            tqdm.write(f"Using {type(settings).__name__}: {reason}.", file=sys.stderr)
        rng = make_rng(seed, posterior.placement.device)
        batch = CHAINS[type(settings)](settings, posterior, probes, rng)
        chains, draws = chains or batch.default_count, draws or batch.default_draws
        warmup = batch.default_warmup if warmup is None else warmup
        check_size(posterior, settings, chains, draws)
        inputs = None if init is None else read_init(init, chains, posterior)
        trace = _run(batch, chains, inputs, warmup, draws, progress)
        variables = Variables(problem.generator, posterior.placement, trace.inputs())
        result = Result(problem, variables, trace.stats(), settings, reason)
    if len(trace) < draws:
        message = f"Interrupted: returning the {len(trace)} of {draws} draws made so far."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if found := complaints(result):
        warnings.warn(" ".join(found), ConvergenceWarning, stacklevel=2)
    return result


def _run(
    batch: Chains, chains: int, init: Tensor | None, warmup: int, draws: int, progress: bool
) -> Trace:
    with tqdm(desc="start", unit=" stages", disable=not progress) as bar:
        batch.start(chains, init, bar)
    with tqdm(batch.warm_up(warmup), "warm-up", warmup, disable=not progress) as bar:
        for acceptance in bar:
            bar.set_postfix_str(
                f"accept={acceptance:.2f}, step={batch.largest_step:.2g}×{batch.steps}", False
            )
    trace = Trace(batch.inputs, draws)
    try:
        with tqdm(range(draws), "sampling", disable=not progress) as bar:
            for iteration in bar:
                info, steps = batch.advance(iteration)
                trace.append(batch.inputs, info, steps)
    except KeyboardInterrupt:
        if not len(trace):
            raise
    return trace


def _check_types(problem: object, sampler: object) -> None:
    if not isinstance(problem, Conditioned):
        raise ModelError(
            f"Cannot sample a {type(problem).__name__}. Pass `condition(generator, observed)`, "
            "or draw from the prior with `generator.simulate(n)`."
        )
    if sampler is not None and type(sampler) not in CHAINS:
        raise ModelError(
            f"`sampler` is {sampler!r}. Pass `HMC()` or `ConstrainedHMC()`, with the parentheses, "
            "or leave it out."
        )
