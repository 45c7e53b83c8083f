"""Funnels against exact answers."""

import pytest
import torch
from exact import assert_mean, quietly
from runs import assert_same, linear, with_copies

import dgm_infer as dgm
from benchmarks.problems.multimodal import FUNNELS, neal
from dgm_infer.funnels.flows import fit_flow


@pytest.mark.parametrize("name", FUNNELS)
def test_the_defaults_are_right_and_do_not_warn(name):
    funnel = FUNNELS[name]()
    result = dgm.sample(funnel.problem, seed=0, progress=False)
    assert "found a funnel" in result.reason
    standard = (result["x"][..., 0] - funnel.mean) / funnel.sd
    assert_mean(torch.stack([standard, standard.square()], -1), torch.tensor([0.0, 1.0]).double())


def test_the_flow_of_neals_funnel_scales_the_rest_with_the_first():
    u = torch.randn(3000, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x = torch.cat([3 * u[:, :1], u[:, 1:] * (1.5 * u[:, :1]).exp()], 1).requires_grad_()
    (gradient,) = torch.autograd.grad(-neal(5).problem.log_prob(x).sum(), x)
    generator = fit_flow(x.detach(), gradient, -u[:, 0], 0)
    rates = generator.diagonal()[1:5] / generator[5, 0]
    torch.testing.assert_close(rates, torch.full_like(rates, 0.5), atol=0.03, rtol=0)


def test_a_gaussian_has_no_funnel():
    assert "funnel" not in quietly(linear(noise=0.05), dgm.HMC(steps=1), draws=4).reason


def test_flows_are_kept_in_checkpoints(tmp_path):
    def sample(path):
        return quietly(neal(4).problem, chains=64, draws=8, warmup=30, checkpoint=path)

    whole, copies = with_copies(sample, tmp_path, (6, 17, 33))
    assert "found a funnel" in whole.reason
    for copy in copies:
        assert_same(sample(copy), whole)
