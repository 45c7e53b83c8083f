"""Find the inputs that change the posterior and yet have no gradient, such as discrete ones."""

import torch
from torch import Tensor

from dgm_infer.batch import take
from dgm_infer.generators.base import probe_inputs
from dgm_infer.probing.probe import WIDENING
from dgm_infer.targets.conditioned.posterior import Posterior

REDRAWN_SCALE = 4.0  # Of the values that a suspect is given, so that a rare outcome shows too.
MOST_TESTS, MOST_TESTS_WHEN_HEAVY = 64, 8  # Of the named inputs, each tried alone.
LEAK_PROBES, NUDGE = 8, 2e-3  # The draws at which finite differences are taken, and their interval.
MOST_LEAK = 0.05  # The relative error of a gradient that still serves as a force.


def gradient_free_inputs(posterior: Posterior) -> Tensor | None:
    """A mask `(d,)` of those inputs, or `None` if there are none."""
    found = _flat_inputs(posterior)
    if posterior.cost.own_operations and not posterior.exact_count:
        leaking = _leaking_inputs(posterior.first_problem())
        if leaking.any():
            return leaking if found is None else leaking | found
    return found


def _leaking_inputs(posterior: Posterior) -> Tensor:
    """The named inputs that lose part of their gradient, as through `math.exp` or `float`.

    Only a model that runs one draw at a time can do that. HMC would need ever smaller steps.
    """
    probes = posterior.probes.inputs[:LEAK_PROBES]
    inputs = probes.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(posterior.neg_log_likelihood(inputs).sum(), inputs)
    leaking = torch.zeros_like(probes[0], dtype=torch.bool)
    for block in list(posterior.generator._blocks().values())[:MOST_TESTS]:
        own = slice(block.start, block.stop)
        nudge = torch.zeros_like(probes)
        nudge[:, own] = NUDGE * probes[:, own].roll(1, 0).sign() / len(block) ** 0.5
        with torch.no_grad():
            above, below = (posterior.neg_log_likelihood(probes + x) for x in (nudge, -nudge))
        rise, slope = (above - below) / 2, (gradient * nudge).sum(-1)
        rounding = 16 * torch.finfo(rise.dtype).eps * above.abs()
        differs = (rise - slope).abs() > MOST_LEAK * (rise.abs() + slope.abs()) + rounding
        leaking[own] = differs.float().mean() > 0.5
    return leaking


def _flat_inputs(posterior: Posterior) -> Tensor | None:
    """The inputs in which the energy changes only by steps.

    Suspects have a zero gradient at every probe. Those of a named input stay in the mask if
    redrawing them changes the energy. A mistake costs speed, unless a gradient is missed on a
    manifold.
    """
    probes = posterior.probes.inputs[: max(2, posterior.chunk)]
    problems = torch.arange(len(probes), device=probes.device) % len(posterior.indices)
    posterior = posterior.given(*take(posterior.data, problems))

    def terms(inputs: Tensor) -> Tensor:
        energy = posterior.neg_log_likelihood(inputs)[:, None]
        if not posterior.exact_count:
            return energy
        return torch.cat([energy, posterior.residual(inputs)[0].square()], dim=1)

    suspects = torch.ones_like(probes[0], dtype=torch.bool)
    for scale in (1.0, WIDENING):
        inputs = (scale * probes).requires_grad_()
        (gradient,) = torch.autograd.grad(terms(inputs).sum(), inputs)
        is_finite = gradient.isfinite().all(-1, keepdim=True)
        suspects &= ~((gradient != 0) & is_finite).any(0)
        if not suspects.any():
            return None
    fresh = REDRAWN_SCALE * probe_inputs(2 * len(probes), probes.shape[1], posterior.placement)

    @torch.no_grad()
    def outcome(inputs: Tensor) -> Tensor:
        values = terms(inputs)
        if posterior.has_walls:  # Behind one wall, the energy shows no other.
            values = torch.cat([values, posterior.violations(inputs)[:, None]], dim=1)
        return values

    before = outcome(probes)

    def matters(group: Tensor) -> bool:
        after = outcome(probes.index_copy(1, group, fresh[len(probes) :, group]))
        # An accelerator may add in any order, and an overflow is no sign of a step.
        is_same = torch.isclose(after, before, 1e-5, 1e-6) | after.isnan() | before.isnan()
        return not is_same.all()

    indices = suspects.nonzero()[:, 0]
    if not matters(indices):
        return None
    tests = MOST_TESTS_WHEN_HEAVY if posterior.cost.is_heavy else MOST_TESTS
    blocks = posterior.generator._blocks().values()
    groups = [x for k in blocks if len(x := indices[(indices >= k.start) & (indices < k.stop)])]
    kept = [each for each in groups[:tests] if matters(each)] + groups[tests:] or [indices]
    return torch.zeros_like(suspects).index_fill(0, torch.cat(kept), True)
