"""The No-U-Turn sampler: exact answers, its lengths against a recursive form, and its work."""

import numpy as np
import pytest
import torch
from exact import CURVED, FOLDED, assert_gaussian, assert_mean, linear_posterior, quietly

import dgm_infer as dgm
from dgm_infer.mcmc import nuts
from dgm_infer.mcmc.leapfrog import Leapfrog
from dgm_infer.mcmc.transition import draw_momentum

HMC, CONSTRAINED = dgm.HMC(trajectory="nuts"), dgm.ConstrainedHMC(trajectory="nuts")
SD = torch.tensor([0.3, 1.0, 4.0]).double()


@pytest.mark.parametrize(
    ("curve", "sampler", "noise"),
    [
        (CURVED, HMC, 0.3),
        (CURVED, CONSTRAINED, 0.3),
        pytest.param(FOLDED, CONSTRAINED, 0.0, marks=pytest.mark.slow),
    ],
    ids=["hmc", "constrained", "folded"],
)
def test_against_quadrature(curve, sampler, noise):
    result = quietly(curve.problem(noise), sampler, chains=512, draws=25, warmup=25)
    curve.check(result, noise)
    assert len(result.stats["n_steps"][:, 0].unique()) > 2


@pytest.mark.parametrize("sampler", [HMC, CONSTRAINED], ids=["hmc", "constrained"])
def test_each_problem_of_a_batch_keeps_its_own_data(sampler):
    matrix, data = np.array([[1.0, 0.5, -1], [0, 2, 1]]), np.array([[3.0, 1], [-2, 0], [0, 4]])
    model, noise = dgm.Decoder(lambda z: z @ torch.tensor(matrix).T, 3), [[0.1], [1.0], [0.4]]
    problem = dgm.condition(model, data, noise=noise, batch=True)
    result = quietly(problem, sampler, chains=64, draws=40, warmup=30)
    for draws, observed, level in zip(result["z"], data, noise, strict=True):
        assert_gaussian(draws, *linear_posterior(matrix, observed, level))


def test_a_wall_does_not_bias_it():
    density = dgm.Density(lambda x: torch.where(x > 0, -(x**2) / 2, -torch.inf), ())
    x = quietly(density, HMC, chains=1024, draws=30, warmup=20)["x"]
    assert_mean(torch.stack([x, x**2], -1), [(2 / np.pi) ** 0.5, 1.0])


def gaussian(rows):
    def energy(x, table):
        rows.append(len(x))
        return (x / SD).square().sum(-1) / 2 + 0 * float(x[0, 0].detach())  # Not replayed.

    integrator = Leapfrog.of(energy, (torch.zeros(1, 1),), torch.ones(1, 3).double(), 10**6)
    position = SD * torch.randn(200, 3, generator=torch.Generator().manual_seed(0)).double()
    return integrator, integrator.point(position)


def test_finished_chains_do_no_work():
    integrator, point = gaussian(rows := [])
    _, info = nuts.no_u_turn(integrator, point, [0.3], 1023, torch.Generator().manual_seed(1))
    assert sum(rows[1:]) == info.n_steps.sum() < 0.7 * 200 * info.n_steps.max()
    _, info = nuts.no_u_turn(integrator, point, [0.01], 20, torch.Generator().manual_seed(1))
    assert info.n_steps.max() == 15


def turns(p):
    """Whether these consecutive momenta turn back: whole, or a half with one more."""
    half = len(p) // 2
    return any(
        min(s[0] @ s.sum(0), s[-1] @ s.sum(0)) <= 0 for s in (p, p[: half + 1], p[half - 1 :])
    )


def built(p):
    """The steps that the recursive algorithm takes over these momenta, and whether it stops."""
    if len(p) == 1:
        return 1, False
    first, stopped = built(p[: len(p) // 2])
    if stopped:
        return first, True
    second, stopped = built(p[len(p) // 2 :])
    return first + second, stopped or turns(p)


def test_lengths_equal_the_recursive_algorithms(monkeypatch):
    monkeypatch.setattr(nuts, "uniform", lambda shape, dtype, rng: torch.zeros(shape, dtype=dtype))
    integrator, point = gaussian([])
    _, info = nuts.no_u_turn(integrator, point, [0.3], 127, torch.Generator().manual_seed(1))
    phase, size = draw_momentum(integrator, point, [0.3], torch.Generator().manual_seed(1))
    momenta = [phase.momentum] + [
        (phase := integrator.step(phase, size)).momentum for _ in range(127)
    ]
    expected = [built(p)[0] - 1 for p in torch.stack(momenta, 1).numpy()]
    assert info.n_steps.tolist() == expected
