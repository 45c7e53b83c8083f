"""Models, and all that they close over, follow the run to its device."""

import pytest
import torch
from exact import quietly
from recurrent import RECURRENT, recurrent_decoder
from torch import nn
from torch.distributions import LogNormal, Normal

import dgm_infer as dgm
from dgm_infer.inference.plan import Request, make_plan

SHORT = {"chains": 4, "draws": 4, "warmup": 10}
PLACES = pytest.mark.parametrize(
    ("home", "device"), [("cpu", "strict"), ("strict", None), ("strict", "cpu")]
)


def placement(problem, **options):
    return make_plan(problem, Request(**options)).target.placement


def sde(home, scheme="euler"):
    rates, mixing = torch.tensor([1.0, 2.0], device=home), torch.eye(2, device=home)
    first = torch.zeros(2, device=home)
    model = dgm.SDE(
        lambda x, sd: -rates * x,
        lambda x, sd: sd * mixing,
        params={"sd": LogNormal(0.0, 0.5)},
        initial=lambda sd: Normal(first, sd),
        observe=lambda x, sd: x @ mixing[:, :1],
        times=range(1, 5),
        substeps=2,
        scheme=scheme,
    )
    return dgm.condition(model, torch.ones(4, 1), noise=0.2)


def likelihood(home):
    scales, matrix = torch.tensor([0.5, 1.0], device=home), torch.ones(3, 2, device=home)
    model = dgm.Decoder(lambda z: z @ matrix, 3)
    return dgm.condition(model, [0.0, 1.0], likelihood=lambda x, y: Normal(x, scales).log_prob(y))


def operator(home):
    layer, blur = nn.Linear(3, 4).to(home), torch.ones(4, 2, device=home).triu()
    return dgm.condition(
        dgm.Decoder(lambda z: layer(z), 3), [0.0, 1.0], operator=lambda x: x @ blur
    )


def density(home):
    centre, axes = torch.ones(3, device=home), torch.tensor([1.0, 2.0, 3.0], device=home)
    return dgm.Density(lambda x: x @ centre, 3, constraint=lambda x: (axes * x * x).sum(-1) - 1)


def scripted(home):
    return dgm.condition(
        dgm.Decoder(torch.jit.script(nn.Linear(3, 2).to(home)), 3), [0, 1], noise=1
    )


@PLACES
@pytest.mark.parametrize("problem", [sde, likelihood, operator, density, scripted])
def test_what_a_function_closes_over_moves_with_it(problem, home, device, rules):
    assert placement(problem(home), device=device).device.type == (device or home)
    result = quietly(problem(home), device=device, **SHORT)
    assert all(values.isfinite().all() for values in dict(result).values())
    assert result.stats["accepted"].any()
    assert "some code ran without" not in result.reason


@pytest.mark.parametrize("sampler", [dgm.HMC(steps=2), dgm.EllipticalSlice()], ids=str)
@pytest.mark.parametrize("scheme", ["euler", "milstein", "taylor1.5"])
def test_an_sde_moves_under_every_sampler_and_scheme(sampler, scheme, rules):
    result = quietly(sde("cpu", scheme), sampler, device="strict", **SHORT)
    assert result["path"].isfinite().all()


def test_a_likelihood_on_the_cpu_follows_a_model_on_the_device(rules):
    scales = torch.tensor([0.5, 1.0])
    model = dgm.Decoder(nn.Linear(3, 2).to("strict"), 3)
    problem = dgm.condition(model, [0, 1], likelihood=lambda x, y: -((x - y) / scales).square())
    assert quietly(problem, **SHORT).stats["accepted"].any()


@pytest.mark.parametrize("home", ["cpu", "strict"])
def test_float64_data_give_the_widest_dtype_that_the_device_has(home, rules):
    model = dgm.Simulator(lambda u: u.sinh(), {"u": 2}).to(home)
    problem = dgm.condition(model, torch.ones(2, dtype=torch.float64), noise=0.5)
    widest = torch.float32 if rules == "apple" else torch.float64
    assert placement(problem, device="strict").dtype == widest
    assert (
        quietly(problem, device="strict" if home == "cpu" else None, **SHORT)["u"].dtype == widest
    )


def test_float64_is_refused_where_there_is_none(rules):
    if rules == "cuda":
        assert (
            placement(likelihood("cpu"), device="strict", dtype=torch.float64).dtype.itemsize == 8
        )
        return
    with pytest.raises(dgm.ModelError, match="has no float64"):
        placement(likelihood("cpu"), device="strict", dtype=torch.float64)


@pytest.mark.parametrize("noise", [0.3, 0.0])
@pytest.mark.parametrize("name", RECURRENT)
def test_a_recurrent_decoder(name, noise, rules):
    model = recurrent_decoder(name).to("strict")
    mask = torch.arange(5)[:, None] < 2
    problem = dgm.condition(model, model.simulate(seed=0)["x"][0], mask=mask, noise=noise)
    sampler = dgm.HMC(steps=2) if noise else dgm.ConstrainedHMC(steps=1)
    size = SHORT | {"warmup": 0, "init": model.simulate(seed=0)["z"][0]}
    assert quietly(problem, sampler, **size).stats["accepted"].any()
