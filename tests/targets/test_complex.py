"""Complex outputs, weights and data keep their imaginary parts."""

import numpy as np
import pytest
import torch
from exact import (
    assert_gaussian,
    assert_mean,
    assert_moments,
    grid_moments,
    linear_posterior,
    loudly,
    quietly,
)
from torch import distributions as dist
from torch import nn

import dgm_infer as dgm
from dgm_infer import operators

FOURIER = np.fft.fft(np.eye(5))[1:3]
DATA = np.array([1.0 - 2.0j, 0.5 + 1.5j])
REAL_MATRIX, REAL_DATA = np.vstack([FOURIER.real, FOURIER.imag]), np.hstack([DATA.real, DATA.imag])


class Weights(nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix = nn.Parameter(torch.tensor(FOURIER, dtype=torch.complex64))

    def forward(self, z):
        return z.to(torch.complex64) @ self.matrix.T


def by_operator(**options):
    gappy = np.array([np.nan, *DATA, np.nan, np.nan])
    return dgm.condition(dgm.Decoder(torch.clone, 5), gappy, operator=torch.fft.fft, **options)


PROBLEMS = {
    "operator": lambda: by_operator(noise=0.7),
    "weights": lambda: dgm.condition(dgm.Decoder(Weights(), 5), DATA.tolist(), noise=0.7),
    "mask": lambda: dgm.condition(
        dgm.Simulator(lambda z: torch.fft.ifft(z).conj() * 5, {"z": (5,)}),
        torch.tensor([9, *DATA, 9j, 9]),
        mask=[0, 1, 1, 0, 0],
        noise=0.7,
    ),
    "likelihood": lambda: by_operator(likelihood=lambda p, o: -(p - o).abs().square() / 0.98),
}


@pytest.mark.parametrize("kind", PROBLEMS)
def test_the_noise_is_that_of_each_part(kind):
    assert_gaussian(loudly(PROBLEMS[kind]())["z"], *linear_posterior(REAL_MATRIX, REAL_DATA, 0.7))


def test_exact_conditioning_on_fourier_coefficients():
    result = loudly(dgm.condition(dgm.Decoder(Weights(), 5), DATA), draws=60, chains=128)
    assert_gaussian(result["z"], *linear_posterior(REAL_MATRIX, REAL_DATA, 0.0))
    assert (result["x"] - torch.tensor(DATA)).abs().max() < 1e-8


def test_the_evidence_counts_both_parts():
    found = dgm.evidence(by_operator(noise=0.7), seed=0, progress=False)
    covariance = torch.tensor(REAL_MATRIX @ REAL_MATRIX.T + 0.49 * np.eye(4))
    truth = dist.MultivariateNormal(torch.zeros(4).double(), covariance).log_prob(
        torch.tensor(REAL_DATA)
    )
    assert abs(found.log_z - truth) < 4 * found.stderr < 0.5


@pytest.mark.parametrize("through", ["operator", "likelihood"])
def test_a_modulus_sees_the_imaginary_part(through):
    wave, prior = torch.exp(1j * torch.linspace(0, 3, 6)), dist.LogNormal(0.0, 1.0)
    options = {"operator": torch.abs, "noise": 0.05}
    if through == "likelihood":
        options = {"likelihood": lambda p, o: -((p.abs() - o) / 0.05).square() / 2}
    result = loudly(
        dgm.condition(dgm.Simulator(lambda a: a * wave, {"a": prior}), [2.0] * 6, **options)
    )
    expected = grid_moments(lambda a: prior.log_prob(a) - 3 * ((a - 2) / 0.05) ** 2, 1, 3)
    assert_moments(result["a"], expected)


def test_an_inferred_noise_for_each_value():
    model = dgm.Simulator(lambda sd: 0j * sd, {"sd": dist.LogNormal(torch.zeros(2), 0.5)})
    result = loudly(dgm.condition(model, DATA, noise="sd"))
    for k, value in enumerate(DATA):

        def log_posterior(sd, value=value):
            return (
                dist.LogNormal(0.0, 0.5).log_prob(sd) - 2 * sd.log() - abs(value) ** 2 / sd**2 / 2
            )

        assert_moments(result["sd"][..., k], grid_moments(log_posterior, 0.01, 20))


def test_an_sde_may_be_observed_as_a_complex_number():
    model = dgm.SDE(
        lambda x: 0 * x,
        lambda x: torch.eye(2),
        params={},
        initial=[0.0, 0.0],
        times=[1],
        observe=lambda x: torch.complex(x[0], x[1]),
    )
    assert_mean(loudly(dgm.condition(model, [1 - 2j], noise=1.0))["path"][:, :, 1], [0.5, -1.0])


def test_a_complex_result_is_summarised_completed_and_saved(tmp_path):
    model = dgm.Simulator(lambda a: {"x": torch.fft.fft(a), "c": a[0] + 1j * a[1]}, {"a": (3,)})
    data = np.array([[np.nan, 1j, np.nan], [np.nan, np.nan, 1 + 1j], [np.nan] * 3])
    result = quietly(dgm.condition(model, data, noise=1.0, batch=True), chains=4, draws=20)
    result.save(tmp_path / "result")
    for each in (result, dgm.load(tmp_path / "result")):
        table = each.problem(0).summary("a", "c")
        assert table.labels[-2:] == ["c.real", "c.imag"]
        torch.testing.assert_close(table["mean"][-2:], table["mean"][:2])
        completed = each.completed()
        assert (completed[0, ..., 1] == 1j).all()
        assert torch.equal(completed[1, ..., :2], result["x"][1, ..., :2])
        assert each["c"][2].isnan().all()
    np.testing.assert_array_equal(result.to_arviz().observed_data["x"][:2], data[:2])


def test_what_is_real_but_for_rounding_may_meet_real_data():
    model = dgm.Simulator(lambda a: torch.fft.ifft(torch.fft.fft(a)), {"a": (3,)})
    assert_mean(loudly(dgm.condition(model, [1.0, 0.0, -1.0], noise=1.0))["a"], [0.5, 0.0, -0.5])


@pytest.mark.parametrize(
    "operator",
    [operators.Blur(1.0), operators.Downsample(2), operators.RandomProjection((4, 4), 3)],
)
def test_the_ready_operators_act_on_both_parts(operator):
    image = torch.randn(4, 4, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(operator(image), operator(image.real) + 1j * operator(image.imag))


SPIN = dgm.Simulator(lambda a: a * 1j + 1, {"a": ()})
SDE = {"params": {}, "times": [1], "diffusion": lambda x: torch.eye(1)}
BAD = {
    "`observed` is real": lambda: dgm.condition(SPIN, 1.0, noise=1.0),
    "measured is real": lambda: dgm.condition(SPIN, 1j, operator=torch.abs, noise=1.0),
    "`noise` is complex": lambda: dgm.condition(SPIN, 1j, noise=1j),
    "'x' is complex": lambda: dgm.condition(SPIN, 1j, noise="x"),
    "real logits": lambda: dgm.condition(SPIN, 1j, likelihood="bernoulli"),
    "`drift` is complex": lambda: dgm.SDE(lambda x: 1j * x, initial=[1.0], **SDE),
    "`initial` is complex": lambda: dgm.SDE(lambda x: x, initial=[1j], **SDE),
    "`log_prob` returned complex": lambda: quietly(dgm.Density(lambda x: (1j * x).exp(), ())),
    "`likelihood` returned complex": lambda: quietly(
        dgm.condition(SPIN, 1j, likelihood=lambda p, o: (p - o) ** 2)
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_an_imaginary_part_is_never_dropped(message):
    with pytest.raises(dgm.ModelError, match=message):
        BAD[message]()
