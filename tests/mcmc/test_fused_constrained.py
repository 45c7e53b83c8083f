"""Constrained trajectories in C, against the same in torch."""

import pytest
import torch
from c_compiler import has_compiler
from torch import nn
from torch.distributions import LogNormal

import dgm_infer as dgm
from dgm_infer.batch import take
from dgm_infer.inference.plan import Request, make_plan
from dgm_infer.jit.state import FUSED_STEPS
from dgm_infer.mcmc.constrained import fused
from dgm_infer.mcmc.constrained.leapfrog import ConstrainedLeapfrog
from dgm_infer.mcmc.transition import draw_momentum
from dgm_infer.samplers.constrained.start import project

pytestmark = pytest.mark.skipif(not has_compiler(), reason="needs a C compiler")
CHAINS = 22  # Some lanes of the last line are spare.


def network_problem(inputs, outputs, problems=None, **options):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        layers = nn.Sequential(nn.Linear(inputs, 24), nn.Tanh(), nn.Linear(24, outputs))
    model = dgm.Decoder(layers, inputs)
    data = model.simulate(problems or 1, seed=1)["x"]
    return dgm.condition(model, data if problems else data[0], batch=bool(problems), **options)


PROBLEMS = {
    "exact": lambda: network_problem(9, 3),
    "few noisy": lambda: network_problem(9, 3, noise=0.05),
    "many noisy": lambda: network_problem(5, 19, noise=0.05),
    "exact and noisy": lambda: network_problem(9, 3, noise=torch.tensor([0.1, 0.0, 0.1])),
    "inferred noise": lambda: network_problem(4, 11, noise=LogNormal(-2.0, 0.3)),
    "a batch": lambda: network_problem(9, 3, problems=2),
}
SAMPLERS = [
    dgm.ConstrainedHMC(),
    dgm.ConstrainedHMC(projection="newton", splitting="stormer-verlet", inner_steps=2),
    dgm.ConstrainedMetropolis(),
]


def prepared(problem, sampler, dtype=torch.float64, step_size=0.2):
    plan = make_plan(problem, Request(sampler, dtype=dtype))
    plan.jit_state.fuses_at_once = True
    rng = torch.Generator().manual_seed(0)
    with plan.jit_state.in_use():
        kernel = sampler.build(plan.target)
    inputs = torch.randn(CHAINS, plan.target.input_dim, generator=rng).to(dtype) / 2
    state = kernel.init(project(kernel.manifold, kernel.manifold.lift(inputs))[0])
    integrator = kernel.integrator(state)
    sizes = [step_size] * len(plan.target.indices)
    return plan.jit_state, integrator, *draw_momentum(integrator, state.point, sizes, rng)


@pytest.mark.parametrize("sampler", SAMPLERS, ids=["default", "newton", "metropolis"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_trajectory_is_that_of_torch(name, sampler):
    _, integrator, start, size = prepared(PROBLEMS[name](), sampler)
    ours = integrator.step(start, size, 3)
    assert integrator.system.fused_steps._uses == 1
    theirs = ConstrainedLeapfrog(*integrator).step(start, size, 3)
    assert torch.equal(ours.failure, theirs.failure)
    good = (theirs.failure == 0).nonzero()[:, 0]
    assert len(good) > CHAINS // 2
    torch.testing.assert_close(take(ours, good), take(theirs, good), rtol=1e-6, atol=1e-6)
    assert integrator.system.holds(integrator.system.constraint(ours.point.position))[good].all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_chain_does_not_notice_its_neighbours_or_their_failures(dtype):
    _, integrator, start, size = prepared(PROBLEMS["exact"](), SAMPLERS[0], dtype)
    size[::3] = 50.0
    start.momentum[1] = torch.nan
    together = integrator.step(start, size, 3)
    assert together.failure[1] != 0
    some = torch.tensor([2, 20, 5])
    alone = integrator.step(take(start, some), size[some], 3)
    assert torch.equal(alone.point.position, together.point.position[some])
    assert not alone.failure.any()


def test_steps_that_differ_from_torchs_are_not_used(monkeypatch):
    terms = fused._terms
    monkeypatch.setattr(fused, "_terms", lambda *given: 1.01 * terms(*given))
    jit_state, integrator, start, size = prepared(PROBLEMS["exact"](), SAMPLERS[0])
    jit_state.fallbacks.clear()
    found = integrator.step(start, size)
    assert "disagreed with torch" in jit_state.fallbacks[FUSED_STEPS]
    expected = ConstrainedLeapfrog(*integrator).step(start, size)
    torch.testing.assert_close(found.point.position, expected.point.position)
