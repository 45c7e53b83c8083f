"""Evidence against closed forms, quadrature and enumeration; and tempered draws."""

import math
from decimal import Decimal, localcontext

import boltzmann
import numpy as np
import pytest
import torch
from exact import assert_gaussian, assert_mean, linear_posterior, quietly, small_network
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from torch.distributions import Normal

import dgm_infer as dgm
from dgm_infer.samplers.tempering.bridge import draw_beta, log_density_at_one

CHAINS = [dgm.SimulatedTempering, dgm.GibbsTempering, dgm.TemperedHMC]
RUN = {"chains": 64, "draws": 150, "warmup": 50}
MATRIX, NOISE = np.random.default_rng(0).normal(size=(8, 4)), 0.3
LINEAR = dgm.Decoder(lambda z: z @ torch.tensor(MATRIX).T, 4, noise=NOISE)
LATENTS = np.random.default_rng(1).normal(size=(100, 4))
DATA = LATENTS @ MATRIX.T + NOISE * np.random.default_rng(2).normal(size=(100, 8))


def closed_form(observed, rows=slice(None)):
    covariance = (MATRIX @ MATRIX.T + NOISE**2 * np.eye(8))[rows, rows]
    return stats.multivariate_normal(cov=covariance).logpdf(observed[..., rows])


def estimate(problem, method=None, **options):
    lengths = {} if method is None or isinstance(method, dgm.AIS) else RUN
    return dgm.evidence(problem, method, **{"seed": 0, "progress": False} | lengths | options)


def assert_close(found, exact, widest=0.1):
    error, stderr = np.asarray(found.log_z) - exact, np.asarray(found.stderr)
    assert (stderr < widest).all()
    assert (abs(error) < 4 * stderr).all(), error / stderr


def encoder(x):
    mean, covariance = linear_posterior(MATRIX, x.numpy().T, NOISE)
    return Normal(torch.tensor(mean.T) + 0.05, torch.tensor(np.sqrt(np.diag(covariance))))


@pytest.mark.parametrize(
    "method",
    [None, dgm.AIS(base="prior"), dgm.AIS(base=encoder), dgm.SimulatedTempering(base="prior")]
    + [dgm.GibbsTempering(base=encoder)]
    + [kind() for kind in CHAINS],
    ids=lambda method: f"{type(method).__name__}-{str(getattr(method, 'base', ''))[:9]}",
)
def test_a_linear_decoder(method):
    assert_close(estimate(dgm.condition(LINEAR, DATA[0]), method), closed_form(DATA[0]), 0.15)


@pytest.mark.parametrize("method", [None, dgm.GibbsTempering()], ids=["ais", "gibbs"])
def test_a_batch_with_its_own_masks_and_a_refusal(method):
    mask = np.arange(8) < np.array([[8], [0], [3]])
    with pytest.warns(dgm.ConvergenceWarning, match="Problem 1: Nothing is observed"):
        found = estimate(dgm.condition(LINEAR, DATA[:3], mask=mask, batch=True), method)
    assert found.log_z.isnan().tolist() == [False, True, False]
    exact = [closed_form(DATA[0]), closed_form(DATA[2], slice(3))]
    assert_close(dgm.Evidence(found.log_z[::2], found.stderr[::2]), exact)


def test_bounds_enclose_the_truth_and_intervals_cover_it():
    problem = dgm.condition(LINEAR, DATA, batch=True)
    found = estimate(problem, dgm.AIS(base="prior"), simulated_from=LATENTS)
    exact = torch.tensor(closed_form(DATA))
    assert (found.lower - exact).mean() < -0.05 < 0.05 < (found.upper - exact).mean()
    assert (found.upper - found.lower).max() < 1
    assert 88 <= ((found.log_z - exact).abs() < 1.96 * found.stderr).sum() < 100


@pytest.mark.slow
def test_the_interval_covers_the_truth_over_100_seeds():
    """A binomial count at 95% falls outside these limits 1 time in 130."""
    problem, exact = dgm.condition(LINEAR, DATA[0]), closed_form(DATA[0])
    found = [estimate(problem, seed=seed) for seed in range(100)]
    covered = sum(abs(each.log_z - exact) < 1.96 * each.stderr for each in found)
    print(f"{covered} of 100 intervals cover the truth")
    assert 88 <= covered < 100


def test_a_bernoulli_decoder_against_quadrature():
    network, observed = small_network(2, 12).requires_grad_(False), torch.arange(12.0) % 2
    axis = torch.linspace(-7, 7, 500).double()
    z = torch.cartesian_prod(axis, axis)
    likelihood = torch.distributions.Bernoulli(logits=network(z)).log_prob(observed.double())
    exact = (likelihood.sum(1) + Normal(0, 1).log_prob(z).sum(1)).logsumexp(0) + 2 * math.log(
        14 / 499
    )
    problem = dgm.condition(dgm.Decoder(network, 2), observed, likelihood="bernoulli")
    assert_close(estimate(problem), float(exact))


def test_inferred_noise_is_integrated_out():
    def joint(log):
        covariance = MATRIX @ MATRIX.T + np.exp(2 * log) * np.eye(8)
        return stats.multivariate_normal(cov=covariance).pdf(DATA[0]) * stats.norm.pdf(log, -1, 0.5)

    problem = dgm.condition(LINEAR, DATA[0], noise=torch.distributions.LogNormal(-1.0, 0.5))
    assert_close(estimate(problem), np.log(integrate.quad(joint, -4, 2, epsabs=0)[0]))


@pytest.mark.parametrize("method", [None, dgm.GibbsTempering()], ids=["ais", "gibbs"])
def test_a_density_whose_support_is_bounded(method):
    density = dgm.Density(lambda x: torch.where(x > 0, -x, -torch.inf), ())
    assert_close(estimate(density, method, chains=1024), 0.0, 0.04)


CENTRES, WIDTHS = torch.tensor([[-5.0, -4.0], [6.0, 3.0]]), torch.tensor([[0.4], [0.8]])


def mixture(x):
    parts = Normal(CENTRES, WIDTHS, validate_args=False).log_prob(x[..., None, :]).sum(-1)
    return (parts + torch.tensor([0.25, 0.75]).log()).logsumexp(-1) + 3.0


@pytest.mark.parametrize("kind", CHAINS)
def test_tempering_weighs_modes_that_hmc_cannot(kind):
    density, start = dgm.Density(mixture, 2), CENTRES[0]
    assert (quietly(density, dgm.HMC(), init=start, **RUN)["x"][..., 0] > 0).double().mean() < 0.05
    result = quietly(density, kind(), init=start, chains=256, draws=300, warmup=200)
    right, (raw, weights) = result["x"][..., 0] > 0, result.weighted("x")
    assert_mean(right.double(), 0.75)
    assert_mean((result["x"] - CENTRES[right.long()]).square() / WIDTHS[right.long()] ** 2, 1.0)
    table = result.summary()
    assert ((weights[..., None] * raw).sum((0, 1)) - table["mean"]).abs().max() < table[
        "mcse"
    ].min()
    assert (raw[..., 0].abs() < 2).double().mean() > 0.01  # Unweighted, they would be wrong.
    assert "resampled" in repr(result)


def test_tempered_draws_of_a_batch():
    result = quietly(dgm.condition(LINEAR, DATA[:2], batch=True), dgm.GibbsTempering(), **RUN)
    for index in range(2):
        assert torch.equal(result["z"][index], result.inputs[index])
        assert_gaussian(result.problem(index)["z"], *linear_posterior(MATRIX, DATA[index], NOISE))


@pytest.mark.parametrize("kind", [dgm.AIS, *CHAINS])
@pytest.mark.slow
def test_a_boltzmann_relaxation_against_enumeration(kind):
    machine = boltzmann.machine(10, seed=0)
    assert_close(estimate(machine.density, kind()), machine.log_z, 0.15)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.floats(-40, 5), st.sampled_from([-1, 1]), st.sampled_from([torch.float32, torch.float64]))
def test_weights_are_stable(exponent, sign, dtype):
    delta = torch.tensor(sign * 10**exponent, dtype=dtype)
    with localcontext(prec=100):
        exact = Decimal(float(delta))
        exact = float((exact / (exact.exp() - 1)).ln())
    assert float(log_density_at_one(delta)) == pytest.approx(exact, rel=1e-5, abs=1e-6)
    beta = draw_beta(delta, (torch.arange(1000, dtype=dtype) + 0.5) / 1000).double()
    size = abs(float(delta))
    mean = 0.5 if size < 1e-4 else 1 / size - 1 / math.expm1(min(size, 700))
    assert float(beta.mean()) == pytest.approx(mean if sign > 0 else 1 - mean, abs=1e-3)


def test_weights_at_the_extremes():
    found = log_density_at_one(torch.tensor([0.0, 1e38, -1e30, torch.inf]))
    torch.testing.assert_close(found, torch.tensor([0.0, -1e38, math.log(1e30), -torch.inf]))


@pytest.mark.slow
def test_warnings():
    far = Normal(torch.full((4,), 6.0), 0.2)
    problem = dgm.condition(LINEAR, DATA[0])
    with pytest.warns(dgm.ConvergenceWarning, match="degenerate"):
        estimate(problem, dgm.AIS(base="prior", temperatures=3))
    with pytest.warns(dgm.ConvergenceWarning, match="never reached β"):
        estimate(problem, dgm.GibbsTempering(base=far), draws=30)
    with pytest.warns(dgm.ConvergenceWarning) as caught:
        dgm.sample(problem, dgm.TemperedHMC(base=far), chains=8, draws=10, seed=0, progress=False)
    assert "weights are degenerate" in " ".join(str(each.message) for each in caught)


def test_no_tensor_is_made_on_the_default_device():
    problem = dgm.condition(dgm.Decoder(small_network(2, 3), 2), [0.1, 0.2, 0.3], noise=0.5)
    for method in (dgm.AIS(base="prior"), dgm.SimulatedTempering(temperatures=5)):
        expected = estimate(problem, method).log_z
        with torch.device("meta"):
            assert estimate(problem, method).log_z == expected


ONE = dgm.condition(LINEAR, DATA[0])
BAD = {
    "no bridge joins": lambda: estimate(
        dgm.condition(LINEAR, DATA[0], mask=np.arange(8) < 2, noise=0)
    ),
    "general manifold": lambda: estimate(
        dgm.Density(mixture, 2, constraint=dgm.constraints.Sphere())
    ),
    "ball has no gradient": lambda: estimate(dgm.condition(LINEAR, DATA[0], likelihood="ball")),
    "`method` is": lambda: estimate(ONE, dgm.HMC()),
    "no `draws`": lambda: estimate(ONE, draws=10),
    "is for `evidence`": lambda: quietly(ONE, dgm.AIS()),
    "`simulated_from` has shape": lambda: estimate(ONE, simulated_from=[0.0]),
    "base is a tuple": lambda: estimate(ONE, dgm.AIS(base=lambda x: (x, x))),
    "base has shape": lambda: estimate(ONE, dgm.AIS(base=Normal(torch.zeros(3), 1.0))),
    "encoder failed": lambda: estimate(ONE, dgm.AIS(base=torch.nn.Linear(3, 3))),
    "Choose from": lambda: dgm.AIS(base="flat"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(dgm.ModelError, match=message):
        BAD[message]()


def test_a_plot_shows_the_resampled_draws():
    weights = torch.randn(2, 64, generator=torch.Generator().manual_seed(0)) / 20
    decoder = dgm.Decoder(lambda z: (0.5 + z @ weights).view(-1, 8, 8), 2, noise=0.02)
    image, mask = decoder(torch.tensor([2.0, -2.0]))["x"], torch.arange(8)[:, None] < 4
    problem = dgm.condition(decoder, image, mask=mask)
    result = quietly(problem, dgm.SimulatedTempering(base="prior"), **RUN)
    (panel,) = (axes for axes in dgm.plot(result).axes if axes.get_title() == "Posterior mean")
    shown, unweighted = panel.images[0].get_array()[4:, :, 0], result.weighted("x")[0].mean((0, 1))
    assert np.abs(shown - image[4:].numpy()).max() < 0.01 < (unweighted - image)[4:].abs().max()


def test_simulated_tempering_needs_a_number_of_temperatures():
    with pytest.raises(dgm.ModelError, match="temperatures"):
        dgm.SimulatedTempering(temperatures=None)


def test_an_estimate_from_chains_that_diverge_comes_with_a_warning():
    def funnel(x):
        return (
            -(x[..., 0] ** 2) / 18
            - (x[..., 1:] ** 2 * (-x[..., :1]).exp() + x[..., :1]).sum(-1) / 2
        )

    with pytest.warns(dgm.ConvergenceWarning, match="diverged.*too low"):
        estimate(dgm.Density(funnel, 4), dgm.GibbsTempering(), draws=200)
