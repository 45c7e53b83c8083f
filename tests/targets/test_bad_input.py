"""Each mistake gets a `ModelError` that names the cause and the remedy."""

import pytest
import torch
from exact import quietly, small_network
from torch import nn
from torch.distributions import Gamma, Multinomial

import dgm_infer as dgm

NETWORK = dgm.Decoder(small_network(4, 3), 4, noise=0.1)
DATA = [0.1, 0.2, 0.3]
NAN, INF = float("nan"), float("inf")


class NoSlope(torch.autograd.Function):
    forward = staticmethod(lambda ctx, z: z.clone())
    backward = staticmethod(lambda ctx, gradient: gradient * NAN)


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        ([0.1, 0.2], {}, r"shape \(2,\).*has shape \(3,\).*`mask`"),
        (DATA, {"mask": [True, False]}, r"`mask` has shape \(2,\).*same shape"),
        (DATA, {"mask": [False] * 3}, "mask is empty.*Set `mask` true"),
        (DATA, {"mask": [0, 2, 1]}, "other than 0 and 1.*booleans"),
        ([NAN] * 3, {}, "Nothing is observed"),
        ([0.1, INF, 0.3], {}, "infinite.*NaN"),
        ("digits", {}, "Cannot read `observed`.*Pass a tensor"),
        (None, {}, "Cannot read `observed`"),
        (DATA, {"noise": -0.1}, "negative.*positive number"),
        (DATA, {"noise": NAN}, "NaN.*positive number"),
        (DATA, {"noise": torch.ones(2)}, "`noise` has shape"),
        (DATA, {"noise": "sigma"}, "no such variable.*'z', 'x'"),
        (DATA, {"output": "y"}, "no such variable.*'z', 'x'"),
        (DATA, {"operator": lambda x: x.sum()}, r"`operator`.*has shape \(\).*correct"),
        (DATA, {"operator": lambda x: x.view(7)}, "`operator`.*fails with RuntimeError"),
        (DATA, {"likelihood": "normal"}, "Choose from 'gaussian'"),
        (DATA, {"likelihood": "bernoulli", "noise": 0.1}, "or leave it out"),
        ([0, 1, 2], {"likelihood": "bernoulli"}, "Rescale"),
    ],
)
def test_bad_observations(observed, options, message):
    with pytest.raises(dgm.ModelError, match=message):
        dgm.condition(NETWORK, observed, **options)


def test_a_transposed_image_is_a_mismatch():
    model = dgm.Decoder(lambda z: z.view(-1, 2, 3), 6)
    with pytest.raises(dgm.ModelError, match=r"shape \(3, 2\)"):
        dgm.condition(model, torch.zeros(3, 2))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda z: z * NAN, "NaN or infinite output.*check its weights"),
        (lambda z: z.detach(), "not differentiable.*without `detach`"),
        (lambda z: z.round(), "not differentiable.*gradient is zero"),
        (lambda z: torch.tensor(z.numpy() ** 2), "not differentiable.*NumPy"),
        (NoSlope.apply, "gradient is NaN.*offset"),
        (lambda z: z + torch.randn_like(z), "own random numbers.*eval"),
        (lambda z: z - z.mean(0), "affect one another"),
        (lambda z: z.sum(), r"returned \(\) for 3 latents.*wrap it"),
        (nn.Linear(5, 3), "failed on a batch.*Check the shapes"),
    ],
)
def test_bad_models(function, message):
    with pytest.raises(dgm.ModelError, match=f"(?s){message}"):
        quietly(dgm.condition(dgm.Decoder(function, 3), DATA, noise=0.1))


@pytest.mark.parametrize(
    ("function", "inputs", "message"),
    [
        (lambda a: a, {"a": Multinomial(3, torch.ones(2))}, "Multinomial.*single numbers"),
        (lambda a: a, {"a": "normal"}, "Pass a shape"),
        (lambda a: a, {"a": (0,)}, "at least 1"),
        (lambda a: a, {}, "at least one name"),
        (lambda a: a, {"a": Gamma(torch.arange(1.0, 20_000), 1.0)}, "Cannot tabulate"),
        (lambda a: a + torch.randn(()), {"a": ()}, "random number"),
        (lambda a: [a, a], {"a": ()}, "returned a list"),
        (lambda x: 2 * x, {"x": ()}, "Rename one"),
        (lambda b: b, {"a": ()}, "unexpected keyword"),
    ],
)
def test_bad_simulators(function, inputs, message):
    with pytest.raises(dgm.ModelError, match=message):
        dgm.Simulator(function, inputs).simulate(2)


@pytest.mark.parametrize(
    ("function", "observed", "message"),
    [
        (lambda z: z[:, [0, 0]] + z[:, [1, 1]], [1.0, 1.0], "rank-deficient.*Mask"),
        (lambda z: z[:, [0, 0]] + z[:, [1, 1]], [1.0, 2.0], "rank-deficient.*Mask"),
        (lambda z: z[:, :2] * torch.tensor([1.0, 0.0]), [1.0, 0.0], "rank-deficient.*Mask"),
        (lambda z: z[:, 0] ** 2, 0.0, "rank-deficient"),
        (lambda z: z.square().sum(-1), -1.0, "cannot produce.*off by 1.*positive `noise`"),
        (lambda z: z.sum(-1).tanh(), 1.5, "cannot produce.*positive `noise`"),
        (lambda z: z, DATA, "fewer observed values than inputs.*isolated"),
    ],
)
def test_exact_conditioning_that_cannot_work(function, observed, message):
    with pytest.raises(dgm.ModelError, match=message):
        quietly(dgm.condition(dgm.Decoder(function, 3), observed))


def test_a_gan_cannot_match_196_pixels_exactly():
    gan = dgm.pretrained("mnist-gan")
    problem = dgm.condition(gan, gan.simulate(seed=0)["x"][0], mask=torch.arange(784) < 196)
    with pytest.raises(dgm.ModelError, match=r"196 values and 64 inputs.*positive `noise`"):
        quietly(problem)


def test_hmc_needs_noise():
    with pytest.raises(dgm.ModelError, match=r"positive noise.*ConstrainedHMC"):
        quietly(dgm.condition(NETWORK, DATA, noise=0), dgm.HMC())


def test_the_manifold_needs_a_true_gradient():
    model = dgm.Decoder(lambda z: (z + z.detach()).sum(-1), 3)
    with pytest.raises(dgm.ModelError, match=r"off by 50%.*`detach`.*HMC\(\)"):
        quietly(dgm.condition(model, 1.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "`chains`.*at least 1"),
        ({"draws": 2.5}, "`draws`.*whole number"),
        ({"warmup": -1}, "`warmup`.*at least 0"),
        ({"seed": "a"}, "`seed`"),
        ({"sampler": dgm.HMC}, "with the parentheses"),
        ({"dtype": torch.float16}, "float32 or"),
        ({"device": "abacus"}, "Leave it out"),
        ({"init": torch.zeros(5)}, r"\(4,\) or"),
        ({"init": [NAN] * 4}, "NaN or infinite at `init`"),
        ({"draws": 10**9}, "past the limit.*fewer draws"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(dgm.ModelError, match=message):
        quietly(dgm.condition(NETWORK, DATA), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dgm.HMC(step_size=0), "positive number"),
        (lambda: dgm.ConstrainedHMC(splitting="euler"), "Choose from"),
        (lambda: dgm.ConstrainedHMC(inner_steps=0), "at least 1"),
        (lambda: dgm.pretrained("mnist"), "'mnist-vae'"),
        (lambda: dgm.condition(nn.Linear(2, 2), DATA), "Wrap it"),
        (lambda: dgm.sample(NETWORK), "condition"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(dgm.ModelError, match=message):
        call()
