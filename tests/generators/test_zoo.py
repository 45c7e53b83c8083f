"""Every recipe of the manual, on the real libraries."""

import re
from pathlib import Path

import pytest
import torch
from exact import assert_true_geometry, mean_and_error, quietly

import dgm_infer as dgm

MANUAL = (Path(__file__).resolve().parents[2] / "docs" / "models.md").read_text()
FIRST, *BLOCKS = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)
NAMES = ["kl", "tiny", "pythae", "zuko", "dcgan", "conditional", "transformer", "recurrent"]
RECIPES = dict(zip(NAMES, BLOCKS, strict=True))


def build(code):
    names = {"torch": torch, "nn": torch.nn, "dgm": dgm}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec(code, names)
    return names


def half_observed(decoder):
    """With noise in proportion to what the untrained model's latents do."""
    draws = decoder.simulate(32, seed=0)["x"]
    mask = (torch.arange(draws[0].numel()) % 2 == 0).view_as(draws[0])
    return dgm.condition(decoder, draws[0], mask=mask, noise=float(draws.std(0).mean()))


@pytest.mark.parametrize("name", RECIPES)
def test_recipes_have_true_derivatives_and_sample(name):
    problem = half_observed(build(RECIPES[name])["decoder"])
    assert_true_geometry(problem)
    for sampler in (dgm.HMC(steps=2), dgm.ConstrainedHMC(step_size=0.05, steps=1)):
        start = torch.zeros(problem.generator.input_dim)
        result = quietly(problem, sampler, chains=4, draws=3, warmup=0, init=start + 0.1)
        assert result.stats["accepted"].float().mean() > 0.5
        assert result.completed().isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_recipes_match_importance_sampling(name):
    decoder = build(RECIPES[name])["decoder"]
    prior = decoder.simulate(40_000, seed=1)
    x = prior["x"].flatten(1)[:, :2].double()
    noise = x.std(0) / 2
    observed = torch.full((prior["x"][0].numel(),), torch.nan).double()
    observed[:2] = x.mean(0) + x.std(0)
    problem = dgm.condition(decoder, observed, noise=torch.cat([noise, observed[2:]]))
    weights = (-((x - observed[:2]) / noise).square().sum(-1) / 2).softmax(0)
    values = torch.cat([prior["z"].flatten(1), x], dim=1)
    mean = weights @ values
    variance = weights.square() @ (values - mean).square()
    for sampler in (dgm.HMC(), dgm.ConstrainedHMC()):
        result = quietly(problem, sampler, chains=64, draws=30, warmup=25)
        draws = torch.cat([result.inputs, result["x"].flatten(2)[..., :2]], dim=-1)
        found, error = mean_and_error(draws)
        error = (error.square() + variance).sqrt()
        assert ((found - mean).abs() < 4 * error).all()
        assert ((x.mean(0) - mean[-2:]).abs() > 4 * error[-2:]).any(), "the prior would pass"


def test_a_whole_autoencoder_is_pointed_to_its_decoder():
    with pytest.raises(dgm.ModelError, match=r"whole model.*`model.decode`"):
        dgm.Decoder(build(RECIPES["kl"])["vae"], (1, 3, 3)).simulate()


def test_a_flow_is_conditioned_exactly():
    problem = dgm.condition(build(RECIPES["zuko"])["decoder"], [torch.nan, torch.nan, 0.5])
    result = quietly(problem, chains=4, draws=3, warmup=0, init=[0.0] * 3)
    assert (result["x"][..., 2] - 0.5).abs().max() < 1e-8


def test_check_reports_the_probe_and_the_cost(capsys):
    decoder = build(FIRST)["decoder"]
    dgm.check(half_observed(decoder), dgm.ConstrainedHMC(), chains=7)
    first, second = capsys.readouterr().out.split("Problem:")[1:]
    assert re.search(r"agrees with finite.*has kinks.*HMC, because.*Time: .*\d s.*MiB", first, re.S)
    assert re.search(r"forward mode by torch.func.*7 chains.*for Jacobians", second, re.S)
    dgm.check(dgm.condition(dgm.Decoder(lambda z: z + z.detach(), 1), 0.0, noise=1.0))
    assert "DISAGREES" in capsys.readouterr().out
