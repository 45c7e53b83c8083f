"""The tuning of costly models: longer steps over kinks, and a metric from along trajectories."""

import pytest
import torch
from exact import assert_moments, grid_moments, quietly
from runs import assert_same, with_copies

import dgm_infer as dgm
from dgm_infer.adaptation.metric import fit_scale
from dgm_infer.generators.cost import Cost


@pytest.fixture(autouse=True)
def everything_is_costly(monkeypatch):
    monkeypatch.setattr(Cost, "is_costly", True)


def corrugated(x):
    return -x.square() / 2 - 5 * (x % 0.4 - 0.2).abs()


def run(log_prob, size, steps, **options):
    problem = dgm.Density(lambda x: log_prob(x).sum(-1), size)
    return quietly(problem, dgm.HMC(steps=steps), **{"chains": 32, "draws": 60} | options)


def test_kinks_lower_the_acceptance_and_leave_the_posterior():
    result = run(corrugated, 2, 60, draws=300)
    assert 0.55 < result.stats["acceptance_rate"].mean() < 0.78
    assert_moments(result["x"][..., 0], grid_moments(corrugated, -8, 8))


def test_a_smooth_energy_keeps_the_usual_acceptance():
    assert run(lambda x: -x.square() / 2, 50, 30).stats["acceptance_rate"].mean() > 0.82


def test_few_chains_fit_a_dense_metric_for_each_problem_of_a_batch():
    matrix = torch.randn(20, 40, generator=torch.Generator().manual_seed(0))
    masks = torch.stack([torch.arange(20) < 4, torch.arange(20) >= 4])
    model = dgm.Decoder(lambda z: z @ matrix.T, 40, noise=0.1)
    problem = dgm.condition(model, torch.zeros(2, 20), mask=masks, batch=True)
    result = quietly(problem, chains=4, warmup=50, draws=10)
    # The stiffest direction is 100 times narrower than the widest.
    assert result.stats["step_size"].mean((1, 2)).min() > 0.2


def test_the_tuning_is_kept_in_checkpoints(tmp_path):
    def sample(path):
        return run(corrugated, 2, 40, draws=5, warmup=30, checkpoint=path)

    whole, copies = with_copies(sample, tmp_path, (7, 20))
    for copy in copies:
        assert_same(sample(copy), whole)


def test_the_metric_is_widened_along_a_curved_valley_and_not_for_a_gaussian():
    u = torch.randn(1, 20_000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    along, across = u.unbind(-1)
    for bend, least, most in [(0.0, 0.999, 1.001), (2.0, 1.1, 1.7)]:
        positions = torch.stack([along, across + bend * along**2], -1)
        gradients = torch.stack([along - 2 * bend * along * across, across], -1)
        plain, wide = (fit_scale(positions, gradients, u[:, 0], widens=x) for x in (False, True))
        ratios = torch.linalg.svdvals(wide @ plain.inverse())
        assert least < ratios.min() <= ratios.max() < most
