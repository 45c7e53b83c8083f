"""The projection solver, from the work that each does on the same steps.

Work is counted rather than timed, so that a seed gives the same draws on a busy machine.
"""

from collections.abc import Sequence

import torch

from dgm_infer.manifolds.projection import NEWTON, QUASI_NEWTON, Projector
from dgm_infer.manifolds.system import ManifoldPoint
from dgm_infer.mcmc.constrained_leapfrog import ConstrainedLeapfrog
from dgm_infer.mcmc.transition import transition
from dgm_infer.targets.conditioned.manifold import Manifold

# The fixed cost of an iteration, in evaluations of one chain, for a small model and a large one.
OVERHEAD = {True: 1000.0, False: 64.0}
NEWTON_OVERHEAD = 2.0  # As a multiple of quasi-Newton's.
TRIAL_STEPS = 3


def cheaper_solver(
    dynamics: ConstrainedLeapfrog,
    point: ManifoldPoint,
    step_size: Sequence[float],
    rng: torch.Generator,
) -> ConstrainedLeapfrog:
    """`dynamics` with the cheaper solver. The fallback lets both take the same step size."""
    manifold = dynamics.manifold
    assert isinstance(manifold, Manifold)
    overhead = max(OVERHEAD[manifold.posterior.is_small], manifold.posterior.cost.free_rows)
    # A Jacobian's passes share one evaluation and run as one large product.
    seeds = None if manifold.structure is None else manifold.structure.seeds
    jacobian = (
        1 + (min(manifold.input_dim, manifold.constraints) if seeds is None else len(seeds)) / 2
    )
    state, trials = rng.get_state(), []
    for method in (QUASI_NEWTON, NEWTON):
        rng.set_state(state)
        project = Projector(method)
        trial = dynamics._replace(project=project)
        transition(trial, point, step_size, [TRIAL_STEPS] * len(step_size), rng)
        rounds = project.rounds[QUASI_NEWTON] + NEWTON_OVERHEAD * project.rounds[NEWTON]
        work = project.work[QUASI_NEWTON] + jacobian * project.work[NEWTON]
        trials.append((overhead * rounds + work, trial))
    return min(trials, key=lambda trial: trial[0])[1]
