"""Everything follows the model's device."""

import pytest
import torch
from exact import assert_gaussian, linear_posterior, quietly, small_network
from torch.distributions import Beta, Gamma, MultivariateNormal

import dgm_infer as dgm

SHORT = {"chains": 12, "draws": 10, "warmup": 20}
CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
SAMPLERS = [dgm.HMC(), dgm.ConstrainedHMC()]


def models(device):
    one = torch.ones(2, device=device)
    priors = {"a": Gamma(one, one), "b": Beta(one, one), "c": MultivariateNormal(one, one.diag())}
    return {
        "few": dgm.Decoder(small_network(4, 2).to(device), 4),
        "many": dgm.Decoder(small_network(2, 6).to(device), 2),
        "simulator": dgm.Simulator(lambda a, b, c: a * b + c, priors),
    }


def run(model, sampler, noise):
    observed = model.simulate(seed=0)["x"][0].tolist()
    mask = [True] * len(observed)
    mask[-1] = False
    result = quietly(dgm.condition(model, observed, mask=mask, noise=noise), sampler, **SHORT)
    assert "r_hat" in str(result.summary())
    return [result.inputs, result.completed(), *result.stats.values(), *result.failures.values()]


CASES = pytest.mark.parametrize(
    ("name", "sampler", "noise"),
    [(name, sampler, 0.3) for name in models("cpu") for sampler in SAMPLERS]
    + [("few", None, 0.0), ("simulator", None, 0.0)],
)


@CASES
@pytest.mark.slow
def test_no_tensor_is_made_on_the_default_device(name, sampler, noise):
    model = models("cpu")[name]
    expected = run(model, sampler, noise)
    with torch.device("meta"):
        found = run(model, sampler, noise)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_shipped_models_ignore_the_default_device():
    with torch.device("meta"):
        assert dgm.pretrained("mnist-vae").simulate(2)["x"].device.type == "cpu"


def test_a_model_without_weights_remembers_its_dtype():
    assert dgm.Decoder(torch.tanh, 2).double().simulate(1)["x"].dtype == torch.float64


@CUDA
@CASES
def test_cuda_runs_give_cpu_results(name, sampler, noise):
    model = models("cuda")[name]
    assert model.simulate(1)["x"].is_cuda
    assert all(value.device.type == "cpu" for value in run(model, sampler, noise))


@CUDA
@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(("weights_on", "device"), [("cuda", None), ("cpu", "cuda")])
def test_cuda_matches_the_closed_form(sampler, weights_on, device):
    matrix = small_network(4, 2)[0].weight.detach()[:2]
    weights = matrix.to(weights_on)
    problem = dgm.condition(dgm.Decoder(lambda z: z @ weights.T, 4), [0.5, 1.0], noise=0.2)
    result = quietly(problem, sampler, chains=128, draws=60, device=device)
    assert_gaussian(result["z"], *linear_posterior(matrix.numpy(), [0.5, 1.0], 0.2))
