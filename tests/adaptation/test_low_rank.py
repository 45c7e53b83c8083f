"""The metric for thousands of inputs, and the rotation."""

import pytest
import torch
from exact import assert_mean, linear_posterior, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import assert_same, with_copies

import dgm_infer as dgm
from benchmarks.mcmc.many_inputs import NOISE, linear_model
from dgm_infer.adaptation.low_rank import fit_low_rank
from dgm_infer.mcmc.leapfrog import InputPoint, Leapfrog, LowRank
from dgm_infer.mcmc.transition import Phase
from dgm_infer.results.diagnostics import judge_mixing


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def whitened_precision(precision):
    """The eigenvalues of `precision` under the metric that is fitted to its exact draws."""
    size = len(precision)
    draws = torch.linalg.solve(torch.linalg.cholesky(precision).T, normal(size, 120)).T
    points = (each.view(1, 4, 30, size) for each in (draws.contiguous(), draws @ precision))
    metric = fit_low_rank(*points, torch.ones(1, size).double())
    root = LowRank(metric["axes"], metric["stretches"]).stretched(torch.eye(size).double())
    root = root * metric["scale"]
    return torch.linalg.eigvalsh(root @ precision @ root.T), metric["axes"].shape[1]


def test_few_informed_directions_are_found_from_fewer_draws_than_inputs():
    matrix = linear_model(600)[0].double() / NOISE
    values, rank = whitened_precision(torch.eye(600) + matrix.T @ matrix)
    assert rank == 20
    torch.testing.assert_close(values, torch.ones_like(values), atol=1e-3, rtol=0)


def test_uneven_inputs_get_a_diagonal_and_no_axes():
    values, rank = whitened_precision(torch.logspace(-3, 3, 600).double().diag())
    assert rank == 0
    torch.testing.assert_close(values, torch.ones_like(values))


@pytest.mark.parametrize("value", [1.0, torch.nan])
def test_degenerate_points_keep_the_scale(value):
    points, scale = torch.full((1, 3, 8, 50), value), torch.rand(1, 50)
    metric = fit_low_rank(points, points, scale)
    assert torch.equal(metric["scale"], scale)
    assert not metric["axes"].numel()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.01, 1.7), st.integers(1, 9))
def test_a_rotation_keeps_the_energy_of_the_gaussian_that_the_metric_suits(size, count):
    low_rank = LowRank(torch.linalg.qr(normal(6, 2))[0].T[None], normal(1, 2, seed=1).exp())
    scale = normal(1, 6, seed=2).exp()
    root = low_rank.stretched(torch.eye(6).double()) * scale
    precision = (root.T @ root).inverse()

    def point(x, tables):
        return InputPoint(x, (x @ precision * x).sum(1) / 2, x @ precision)

    leapfrog = Leapfrog(point, (scale,), scale, low_rank=low_rank, rotates=True)
    start = Phase(leapfrog.point(normal(3, 6, seed=3)), normal(3, 6, seed=4), torch.zeros(3))
    end = leapfrog.step(start, torch.full((3, 1), size).double(), count)
    assert not torch.allclose(end.point.position, start.point.position)
    torch.testing.assert_close(end.hamiltonian, start.hamiltonian)


def linear_problem(batch=False):
    matrix, data = linear_model(600)
    observed = torch.stack([data, data.where(data > 0, torch.nan)]) if batch else data
    model = dgm.Decoder(lambda z: z @ matrix.T, 600)
    return dgm.condition(model, observed, noise=NOISE, batch=batch), matrix.double(), observed


@pytest.mark.parametrize("trajectory", ["jittered", "nuts"])
def test_each_problem_of_a_batch_is_exact_in_a_few_steps(trajectory):
    problem, matrix, observed = linear_problem(batch=True)
    result = quietly(problem, dgm.HMC(trajectory=trajectory), chains=32, draws=60, warmup=40)
    assert result.stats["n_steps"].float().mean() < 8
    for draws, data in zip(result["z"], observed, strict=True):
        known = ~data.isnan()
        mean, covariance = map(
            torch.tensor, linear_posterior(matrix[known].numpy(), data[known].numpy(), NOISE)
        )
        lines = torch.cat([matrix[::4], torch.eye(600)[:2]])
        standard = (draws - mean) @ lines.T / (lines @ covariance @ lines.T).diagonal().sqrt()
        assert_mean(standard, 0.0)
        assert_mean(standard.square(), 1.0)


def test_the_axes_are_kept_in_checkpoints(tmp_path):
    def sample(path):
        return quietly(
            linear_problem()[0], dgm.HMC(), chains=8, draws=6, warmup=15, checkpoint=path
        )

    whole, copies = with_copies(sample, tmp_path, (7, 17))
    for copy in copies:
        assert_same(sample(copy), whole)


def test_a_direction_that_only_the_output_shows_to_be_stuck_is_reported():
    result = quietly(linear_problem()[0], dgm.HMC(), chains=16, draws=150, warmup=30)
    assert not judge_mixing(result).message
    result["x"][..., 3] += NOISE * torch.arange(16)[:, None]
    assert "for x[3]" in judge_mixing(result).message
