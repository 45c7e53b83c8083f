"""Densities that the user writes down, against exact answers."""

import re
from pathlib import Path

import manifolds
import numpy as np
import pytest
import torch
from exact import always_returned, assert_gaussian, assert_mean, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.constraints import Distances, Linear, Orthonormal, Sphere
from dgm_infer.geometry.dense import DenseGeometry
from dgm_infer.geometry.orthonormal import Layout, OrthonormalGeometry
from dgm_infer.targets.density import surface

FAMILY = pytest.mark.parametrize("sampler", manifolds.SAMPLERS, ids=lambda s: type(s).__name__)
SHORT = {"chains": 256, "draws": 25, "warmup": 15}


def flat(x):
    return x.new_zeros(x.shape[:1])


def ellipse(x):
    """Its gradient's length varies fivefold along the curve, which must not matter."""
    return (x[..., 0] ** 2 / 4 + x[..., 1] ** 2 - 1) * (x[..., 0] / 3).exp()


ELLIPSE = dgm.Density(lambda x: x[..., 0] / 2 + x[..., 1], 2, constraint=ellipse)


def check_ellipse(sampler, **options):
    angle = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    x = np.stack([2 * np.cos(angle), np.sin(angle)], axis=1)
    weights = np.exp(x @ [0.5, 1]) * np.hypot(2 * np.sin(angle), np.cos(angle))
    drawn = quietly(ELLIPSE, sampler, **SHORT | options)["x"]
    assert ellipse(drawn).abs().max() < 1e-8
    assert_mean(torch.cat([drawn, drawn**2], -1), np.average(np.hstack([x, x**2]), 0, weights))


MASSES = {
    "none": None,
    "number": 30.0,
    "diagonal": [1.0, 9.0],
    "dense": [[4.0, 1.5], [1.5, 1.0]],
    "varying-number": lambda x: (x[..., 0] / 2).exp(),
    "varying-diagonal": lambda x: torch.stack([1 + x[..., 1] ** 2, (x[..., 0] / 2).exp()], -1),
    "varying-dense": lambda x: torch.eye(2) + (x[..., None] + 0.5) * (x[..., None, :] + 0.5) / 2,
}


SLOW = {"number", "varying-number", "varying-diagonal"}


def masses(names):
    cases = [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in names]
    return pytest.mark.parametrize("mass", cases)


@masses(MASSES)
def test_the_answer_does_not_depend_on_the_mass(mass):
    check_ellipse(dgm.ConstrainedHMC(mass=MASSES[mass], steps=4))


@masses(["diagonal", "varying-diagonal"])
def test_it_would_without_the_change_of_measure(mass, monkeypatch):
    monkeypatch.setattr(surface, "half_log_gram", lambda block: 0 * block.sum((1, 2)))
    with pytest.raises(AssertionError, match="standard errors"):
        check_ellipse(dgm.ConstrainedHMC(mass=MASSES[mass], steps=4))


@pytest.mark.parametrize(
    "sampler",
    [
        dgm.ConstrainedHMC(guidance=lambda x: 1.5 * x[..., 1]),
        dgm.ConstrainedHMC(trajectory="nuts", steps=7),
        dgm.ConstrainedHMC(splitting="gaussian", projection="quasi-newton", inner_steps=2, steps=3),
        dgm.ConstrainedLangevin(mass=MASSES["varying-number"]),
        dgm.ConstrainedMetropolis(mass=MASSES["dense"]),
    ],
    ids=["guidance", "nuts", "gaussian", "langevin", "metropolis"],
)
@pytest.mark.slow
def test_the_family(sampler):
    check_ellipse(sampler, draws=120 if sampler.steps == 1 else 25)


def test_guidance_alone_gives_the_force():
    def log_prob(x):
        return torch.as_tensor(x.numpy() @ [0.5, 1.0])

    density = dgm.Density(log_prob, 2, constraint=ellipse)
    options = {"chains": 64, "draws": 10, "warmup": 0}
    right, wrong = (
        quietly(density, dgm.ConstrainedHMC(step_size=0.2, guidance=guide), **options)
        for guide in (ELLIPSE.log_prob, lambda x: -ELLIPSE.log_prob(x))
    )
    assert (
        right.stats["acceptance_rate"].mean() > 0.98 > 0.7 > wrong.stats["acceptance_rate"].mean()
    )
    assert isinstance(quietly(density, **options).sampler, dgm.ConstrainedMetropolis)
    with pytest.raises(dgm.ModelError, match=r"no gradient.*ConstrainedMetropolis"):
        quietly(density, dgm.ConstrainedLangevin())


@FAMILY
def test_the_linear_gaussian_from_far_off(sampler):
    lengths = {"draws": 50} if sampler.steps is None else {"draws": 600, "warmup": 1000}
    x = quietly(manifolds.linear_gaussian(), sampler, chains=128, init=manifolds.FAR_OFF, **lengths)
    assert_gaussian(x["x"], np.zeros(4), manifolds.linear_covariance().numpy())


@FAMILY
def test_the_bingham_energy(sampler):
    """The reference is importance sampling in the chart of the first five coordinates."""
    precision = 2 * (manifolds.AXES[5] - manifolds.AXES[:5]).numpy()
    y = np.random.default_rng(0).normal(size=(10**6, 5)) / np.sqrt(precision)
    y[:, 0] += manifolds.PULL / precision[0]
    x, density = np.hstack([y, np.sqrt(1 - (y**2).sum(1, keepdims=True))]), manifolds.bingham()
    exact = np.average(-density.log_prob(torch.tensor(x)), weights=1 / x[:, 5])
    assert exact == pytest.approx(-998.75, abs=0.01)
    drawn = quietly(density, sampler, draws=60 if sampler.steps is None else 200)["x"]
    assert_mean(-density.log_prob(drawn), exact)
    assert 0.25 < (drawn[..., 5] > 0).double().mean() < 0.75


def check_torus():
    result = quietly(
        manifolds.torus(), dgm.ConstrainedLangevin(step_size=1.0), chains=4096, draws=60, warmup=50
    )
    around, tube = manifolds.torus_angles(result["x"])
    waves = torch.stack([around.cos(), around.sin(), tube.sin(), tube.cos(), (2 * tube).cos()], -1)
    assert_mean(waves, [0, 0, 0, manifolds.MINOR / manifolds.MAJOR / 2, 0])
    return result


def test_the_torus_where_steps_do_not_reverse():
    assert check_torus().stats["not_reversible"].double().mean() > 0.005


def test_the_torus_needs_the_reversibility_check(monkeypatch):
    monkeypatch.setattr("dgm_infer.mcmc.constrained.reversibility.has_returned", always_returned)
    with pytest.raises(AssertionError, match="standard errors"):
        check_torus()


@pytest.mark.parametrize("shape", [(4, 2), (2, 4), (3, 3), (40, 3)], ids=str)
def test_an_orthonormal_matrix_has_a_von_mises_fisher_vector(shape):
    density = dgm.Density(lambda x: 3 * x[..., 0, 0], shape, constraint=Orthonormal())
    x, size = quietly(density, chains=128, draws=40, warmup=30)["x"], max(shape)
    x = x if shape[0] >= shape[1] else x.mT
    assert (x.mT @ x - torch.eye(min(shape))).abs().max() < 1e-8
    mean = special.iv(size / 2, 3) / special.iv(size / 2 - 1, 3)
    assert_mean(torch.stack([x[..., 0, 0], x[..., 0, 1] ** 2], -1), [mean, mean / 3])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(0, 3), st.integers(0, 99))
def test_the_orthonormal_geometry_equals_the_dense_one(columns, extra, seed):
    rng, rows = torch.Generator().manual_seed(seed), columns + extra
    x, step = torch.randn(2, 3, 2 * rows + 1, columns, generator=rng).double()
    x[:, :rows], x[:, rows + 1 :] = (torch.linalg.qr(p).Q for p in (x[:, :rows], x[:, rows + 1 :]))
    constraint = Orthonormal(slice(rows), slice(-rows, None))
    jacobian = torch.func.vmap(torch.func.jacrev(constraint))
    dense, near = DenseGeometry.of(jacobian(x).flatten(2)), x + step / 20
    fast = OrthonormalGeometry(x.flatten(1), Layout(columns, constraint._edges(*x.shape[1:])))
    residual = constraint(near)
    assert_close(fast.tangent(step.flatten(1)), dense.tangent(step.flatten(1)))
    assert_close(fast.least_norm(residual), dense.least_norm(residual))
    expected = dense.oblique(jacobian(near).flatten(2), residual)
    assert_close(fast.oblique(near.flatten(1), residual), expected)


@pytest.mark.slow
def test_a_trimer_has_the_angle_of_its_surface_measure():
    """Rigid bonds give the angle a density of `√(4 - cos²)` (Kramers 1946)."""
    bonds = Distances([(0, 1), (1, 2)], 1.0)
    density = dgm.Density(lambda x: x.mean(-2).square().sum(-1) / -2, (3, 2), constraint=bonds)
    x = quietly(density, chains=1024, draws=40, warmup=30)["x"]
    cosine = np.cos(np.linspace(0, np.pi, 10_000, endpoint=False))
    exact = np.average(cosine**2, weights=np.sqrt(4 - cosine**2))
    assert_mean(((x[..., 0, :] - x[..., 1, :]) * (x[..., 2, :] - x[..., 1, :])).sum(-1) ** 2, exact)


def test_uneven_scales_get_a_mass():
    sd = torch.tensor([100.0, 30.0, 1.0, 0.01, 0.03]).double()
    density = dgm.Density(lambda x: (x / sd).square().sum(-1) / -2, 5, constraint=Linear([1.0] * 5))
    result = quietly(density, chains=64, draws=60)
    covariance = (sd**2).diag() - sd[:, None] ** 2 * sd**2 / (sd**2).sum()
    assert_gaussian(result["x"], np.zeros(5), covariance.numpy())
    assert result.stats["n_steps"].max() < 30


OPEN = [None, dgm.HMC(trajectory="nuts"), dgm.RandomWalk(), dgm.LinearSlice(), dgm.ConstrainedHMC()]


@pytest.mark.parametrize("sampler", OPEN, ids=["hmc", "nuts", "walk", "slice", "constrained"])
def test_without_a_constraint(sampler):
    mean, covariance = torch.tensor([30.0, -5.0]), torch.tensor([[25.0, 0.4], [0.4, 0.01]])
    normal = torch.distributions.MultivariateNormal(mean, covariance)
    result = quietly(dgm.Density(normal.log_prob, 2), sampler, chains=128, draws=100)
    assert list(result) == ["x"]
    assert_gaussian(result["x"], mean.numpy(), covariance.double().numpy())


@pytest.mark.slow
def test_a_varying_mass_without_a_constraint():
    sampler = dgm.ConstrainedHMC(mass=lambda x: 1 + x**2, steps=4)
    x = quietly(dgm.Density(lambda x: -(x**2) / 2, ()), sampler, **SHORT)["x"]
    assert_mean(torch.stack([x, x**2], -1), [0.0, 1.0])


def test_a_support_far_from_the_origin_needs_only_init():
    density = dgm.Density(lambda x: torch.where(x > 50, 4 * (x - 50).log() - x, -torch.inf), ())
    with pytest.raises(dgm.ModelError, match="`init`"):
        quietly(density)
    assert_mean(quietly(density, init=53.0, draws=100)["x"], 55.0)


@pytest.mark.slow
def test_no_tensor_is_made_on_the_default_device():
    frames = dgm.Density(lambda x: x[..., 0, 0], (40, 3), constraint=Orthonormal())
    varying = dgm.ConstrainedHMC(mass=MASSES["varying-number"], trajectory="nuts", steps=3)
    for problem in [(frames, None), (ELLIPSE, varying), (manifolds.linear_gaussian(), None)]:
        expected = quietly(*problem, chains=8, draws=3, warmup=10)["x"]
        with torch.device("meta"):
            assert torch.equal(quietly(*problem, chains=8, draws=3, warmup=10)["x"], expected)


def test_check_describes_a_density(capsys):
    dgm.check(ELLIPSE)
    assert "ConstrainedHMC, because" in capsys.readouterr().out


def on(constraint, log_prob=flat, shape=3):
    return dgm.Density(log_prob, shape, constraint=constraint)


BAD = {
    "for 2 points": lambda: quietly(on(None, lambda x: x.sum())),
    "one number for each": lambda: quietly(on(None, lambda x: x)),
    "mixes the points": lambda: quietly(on(lambda x: x[..., 0] / x.norm())),
    "Return a tensor": lambda: quietly(on(None, lambda x: 0.0)),
    "support": lambda: quietly(on(None, torch.distributions.Gamma(2.0, 1.0).log_prob, ())),
    "nothing to sample": lambda: quietly(on(lambda x: x.mT @ x - torch.eye(2), shape=(2, 2))),
    "rank-deficient": lambda: quietly(on(Linear([[1, 1, 0], [2, 2, 0]]))),
    "be squared": lambda: quietly(on(lambda x: Sphere()(x) ** 2)),
    "off by": lambda: quietly(on(lambda x: x.square().sum(-1) + 1)),
    "finite differences": lambda: quietly(on(lambda x: (x * x.detach()).sum(-1) - 1)),
    "NaN or infinite": lambda: quietly(on(Sphere(), lambda x: x[..., 0] * torch.nan)),
    "Change `init`": lambda: quietly(on(Sphere()), init=[0, 0, 0]),
    "`init` has shape": lambda: quietly(on(Sphere()), init=[1, 0]),
    "leave the manifold": lambda: quietly(on(Sphere()), dgm.HMC()),
    "has none": lambda: quietly(on(None), dgm.ABCRejection()),
    "positive definite": lambda: quietly(ELLIPSE, dgm.ConstrainedHMC(mass=[[1, 2], [2, 1]])),
    "`mass` gave": lambda: quietly(ELLIPSE, dgm.ConstrainedHMC(mass=lambda x: -1 - x**2)),
    "for a `Density`": lambda: quietly(GENERATED, dgm.ConstrainedHMC(mass=2)),
    "past the limit": lambda: quietly(on(Sphere(), shape=(5000, 3))),
    "let none overlap": lambda: quietly(on(Orthonormal(slice(3), slice(2, 6)), shape=(6, 2))),
    "different points": lambda: Distances([(1, 1)], 1.0),
    "positive, finite": lambda: Sphere(0),
    "Pass a function": lambda: dgm.Density(3.0, 2),
}
GENERATED = dgm.condition(dgm.Decoder(lambda z: z.sum(-1), 2), 1.0)


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(dgm.ModelError, match=message):
        BAD[message]()


def test_the_manual():
    page, names = (Path(__file__).resolve().parents[2] / "docs" / "densities.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert_mean(names["result"]["x"][..., 0], 1 / np.tanh(5) - 1 / 5)


def test_a_subclass_of_orthonormal_has_its_own_jacobian():
    class Stretched(dgm.constraints.Orthonormal):
        def forward(self, x):
            return super().forward(x * torch.arange(1.0, 21)[:, None])

    options = {"chains": 4, "draws": 3, "warmup": 0, "init": torch.eye(20, 4) / torch.arange(1, 5)}
    found, expected = (
        quietly(dgm.Density(lambda x: x[..., 0, 0], (20, 4), constraint=each), **options)["x"]
        for each in (Stretched(), lambda x: Stretched()(x))
    )
    torch.testing.assert_close(found, expected)
