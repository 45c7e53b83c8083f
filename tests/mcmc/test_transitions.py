"""Chains in a batch do not affect one another, and the integrator does what it should."""

import pytest
import torch
from exact import FOLDED, assert_mean, manifold_of, quietly, small_network
from scipy import stats
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.manifolds import projection
from dgm_infer.mcmc.constrained.leapfrog import SPLITTINGS, ConstrainedLeapfrog
from dgm_infer.mcmc.kernel import Failure
from dgm_infer.mcmc.leapfrog import Leapfrog
from dgm_infer.mcmc.transition import Phase, transition
from dgm_infer.samplers.constrained.start import project as initial_projection
from dgm_infer.targets.conditioned.posterior import Posterior


def rng(seed=0):
    return torch.Generator().manual_seed(seed)


def prepared(problem, kind, chains=24):
    posterior = Posterior(problem, problem.home().widest())
    inputs = torch.randn(chains, posterior.input_dim, dtype=torch.float64, generator=rng())
    if kind == "leapfrog":
        scale = torch.ones_like(inputs[:1])
        integrator = Leapfrog.of(
            lambda x, *data: posterior.energy(x), posterior.data, scale, chains
        )
        return integrator, integrator.point, inputs
    manifold = manifold_of(problem)
    project = projection.Projector("quasi-newton")
    position, converged = initial_projection(manifold, manifold.lift(inputs))
    return (
        ConstrainedLeapfrog(manifold, SPLITTINGS[kind], project, 2),
        manifold.point,
        position[converged],
    )


def network_problem(outputs=6):
    return dgm.condition(dgm.Decoder(small_network(3, outputs), 3), torch.zeros(outputs), noise=0.3)


def draw_momentum(integrator, point):
    noise = torch.randn(point.position.shape, dtype=torch.float64, generator=rng(1))
    return Phase(
        point, integrator.momentum(point, noise), torch.zeros(len(noise), dtype=torch.int8)
    )


def advance(integrator, phase, size, steps):
    for _ in range(steps):
        phase = integrator.step(phase, torch.full_like(phase.momentum[:, :1], size))
    return phase


KINDS = pytest.mark.parametrize("kind", ["leapfrog", *SPLITTINGS])


@KINDS
def test_the_integrator_is_reversible_and_of_second_order(kind):
    integrator, point_at, position = prepared(network_problem(), kind)
    start = draw_momentum(integrator, point_at(position))
    coarse, fine = advance(integrator, start, 0.02, 4), advance(integrator, start, 0.01, 8)
    errors = [(end.hamiltonian - start.hamiltonian).abs().mean() for end in (coarse, fine)]
    assert 3.5 < errors[0] / errors[1] < 4.5
    back = advance(integrator, coarse._replace(momentum=-coarse.momentum), 0.02, 4)
    assert_close(back.point.position, position, rtol=0, atol=1e-6)


@KINDS
def test_a_chain_that_goes_nan_leaves_the_rest_untouched(kind):
    integrator, point_at, position = prepared(network_problem(), kind)
    point = point_at(position)
    clean, _ = transition(integrator, point, [0.1], [5], rng())
    poisoned = point._replace(gradient=point.gradient.index_fill(0, torch.tensor(3), torch.nan))
    moved, info = transition(integrator, poisoned, [0.1], [5], rng())
    others = torch.arange(len(position)) != 3
    assert info.failure[3] == Failure.NON_FINITE
    assert torch.equal(moved.position[3], position[3])
    assert info.accepted[others].float().mean() > 0.5
    assert_close(moved.position[others], clean.position[others], rtol=0, atol=1e-12)


def test_a_batch_equals_its_chains_run_alone():
    integrator, point_at, position = prepared(FOLDED.problem(0.0), "stormer-verlet", chains=40)
    start = draw_momentum(integrator, point_at(position))
    together = advance(integrator, start, 0.9, 2)
    assert len(together.failure.unique()) >= 3
    for chain in range(len(position)):
        one = slice(chain, chain + 1)
        alone = Phase(point_at(position[one]), start.momentum[one], start.failure[one])
        alone = advance(integrator, alone, 0.9, 2)
        assert alone.failure == together.failure[one]
        assert_close(alone.point.position, together.point.position[one], rtol=0, atol=1e-10)


def test_newton_takes_over_where_quasi_newton_gives_up(monkeypatch):
    integrator, point_at, position = prepared(network_problem(), "gaussian")
    start = draw_momentum(integrator, point_at(position))
    usual = advance(integrator, start, 0.1, 1)
    assert not integrator.projector.work["newton"]
    monkeypatch.setitem(projection.ITERATIONS, "quasi-newton", 2)
    rescued = advance(integrator, start, 0.1, 1)
    assert integrator.projector.work["newton"]
    assert not rescued.failure.any()
    assert_close(rescued.point.position, usual.point.position, rtol=0, atol=1e-6)


@pytest.mark.parametrize("sampler", [dgm.HMC(), dgm.ConstrainedHMC()], ids=["hmc", "constrained"])
def test_where_the_model_is_nan_the_posterior_is_zero(sampler):
    model = dgm.Decoder(lambda z: z[:, 0] + torch.where(z[:, 1] > -0.5, 0.0, torch.nan), 2)
    result = quietly(dgm.condition(model, 0.3, noise=0.5), sampler, chains=256, draws=40, warmup=30)
    assert result.failures["non_finite"].shape == (256,)
    assert result.failures["non_finite"].sum() > 0
    assert_mean(result["z"][..., 1], stats.truncnorm(-0.5, 20).mean())


def test_a_chain_soon_leaves_a_spot_that_is_ten_times_too_stiff():
    def energy(position, _):
        return (position - 0.1).square().sum(1) / 2 + 500 * position.clamp(max=0).square().sum(1)

    leapfrog = Leapfrog.of(energy, (torch.zeros(1),), torch.ones(1, 1), 1000)
    point, rng = leapfrog.point(torch.full((1000, 1), -0.03)), torch.Generator().manual_seed(0)
    has_moved = torch.zeros(1000, dtype=torch.bool)
    for _ in range(200):
        point, info = transition(leapfrog, point, [1.0], [2], rng, may_creep=True)
        has_moved |= info.accepted
    assert has_moved.float().mean() > 0.8
