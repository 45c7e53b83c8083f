"""`Flow` and `Diffusion`: their prior draws, their checks, and their posteriors."""

import math
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from exact import assert_gaussian, linear_posterior, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import dgm_infer as dgm
from dgm_infer.generators import cost
from dgm_infer.generators.stepped.schedules import read_schedule
from dgm_infer.inference.plan import Request, make_plan

diffusers = pytest.importorskip("diffusers")
BETAS = torch.linspace(1e-4, 0.02, 1000)
SIGNALS = (1 - BETAS).cumprod(0)


@pytest.fixture(scope="module")
def unet():
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"]}
    sizes = {"block_out_channels": [8], "layers_per_block": 1, "norm_num_groups": 2}
    return diffusers.UNet2DModel(6, 2, 2, **blocks, **sizes).eval()


@pytest.mark.parametrize("kind", ["DDIMScheduler", "DDPMScheduler"])
@pytest.mark.parametrize(
    "config",
    [
        {},
        {"timestep_spacing": "trailing", "beta_schedule": "squaredcos_cap_v2"},
        {"timestep_spacing": "linspace", "prediction_type": "sample", "clip_sample_range": 0.3},
        {"steps_offset": 1, "prediction_type": "v_prediction", "clip_sample": False},
        {"thresholding": True, "dynamic_thresholding_ratio": 0.8, "sample_max_value": 3.0},
        {
            "rescale_betas_zero_snr": True,
            "timestep_spacing": "trailing",
            "prediction_type": "v_prediction",
        },
    ],
)
def test_prior_draws_are_those_of_the_ddim_pipeline(unet, kind, config):
    scheduler = getattr(diffusers, kind)(**config)
    pipeline = diffusers.DDIMPipeline(unet, scheduler)
    pipeline.set_progress_bar_config(disable=True)
    rng = torch.Generator().manual_seed(0)
    theirs = pipeline(3, rng, num_inference_steps=7, output_type="np").images
    noise = torch.randn(3, 2, 6, 6, generator=rng.manual_seed(0))
    with torch.no_grad():
        ours = dgm.Diffusion(unet, (2, 6, 6), schedule=scheduler, steps=7)(noise.flatten(1))["x"]
    assert ((theirs > 0) & (theirs < 1)).any()
    pictures = (ours / 2 + 0.5).clamp(0, 1).permute(0, 2, 3, 1)
    torch.testing.assert_close(pictures, torch.tensor(theirs), atol=2e-3, rtol=0)
    assert scheduler.num_inference_steps is None


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 200), st.sampled_from(["leading", "trailing", "linspace"]))
def test_the_timesteps_are_the_schedulers(steps, spacing):
    scheduler = diffusers.DDIMScheduler(timestep_spacing=spacing, set_alpha_to_one=False)
    with warnings.catch_warnings(action="ignore"):
        ours = read_schedule(scheduler, steps)
    scheduler.set_timesteps(steps)
    assert ours.timesteps == scheduler.timesteps.tolist()[:steps]
    assert ours.next_signals[-1] < 1


def test_a_learnt_variance_is_left_out():
    def draws(network, **config):
        schedule = diffusers.DDPMScheduler(**config)
        return dgm.Diffusion(network, (1, 4), schedule=schedule).simulate(2, seed=0)["x"]

    doubled = draws(lambda x, t: torch.cat([x, x.sin()], 1), variance_type="learned_range")
    assert torch.equal(doubled, draws(lambda x, t: x))


@pytest.mark.parametrize("predicts", ["epsilon", "sample", "v_prediction"])
def test_many_steps_give_the_gaussian_whose_score_it_is(predicts):
    def network(x, t):  # For data of mean 1 and sd 0.5.
        assert t.dtype == torch.int64
        alpha, sigma = SIGNALS[t, None].sqrt(), (1 - SIGNALS[t, None]).sqrt()
        noise = sigma * (x - alpha) / (alpha**2 / 4 + sigma**2)
        data = (x - sigma * noise) / alpha
        return {"epsilon": noise, "sample": data, "v_prediction": alpha * noise - sigma * data}[
            predicts
        ]

    draws = dgm.Diffusion(network, 2, schedule=BETAS, steps=250, predicts=predicts).simulate(seed=0)
    torch.testing.assert_close(draws["x"], 1 + draws["z"] / 2, atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        (SIGNALS, "cumulative product"),
        (1 - BETAS, "1 - alphas"),
        (BETAS.flip(0), "flip"),
        (1 - SIGNALS, "variances or standard deviations"),
        ((1 / SIGNALS - 1).sqrt(), "sigmas"),
        (BETAS[None], "one beta for each"),
        (BETAS[:5], "has 5 timesteps"),
        (BETAS * torch.nan, "between 0"),
        ("linear", "tensor of betas"),
        (None, "tensor of betas"),
        (diffusers.FlowMatchEulerDiscreteScheduler(), "use `Flow"),
        (diffusers.DDIMScheduler(rescale_betas_zero_snr=True, timestep_spacing="trailing"), "pure"),
    ],
)
def test_what_is_no_schedule_is_refused(schedule, message):
    with pytest.raises(dgm.ModelError, match=message):
        dgm.Diffusion(lambda x, t: x, 2, schedule=schedule)


def test_a_schedule_that_does_not_start_from_noise_warns():
    cosine = diffusers.DDIMScheduler(beta_schedule="squaredcos_cap_v2")
    for schedule, remedy in ((BETAS[:200], "all of the timesteps"), (cosine, "trailing")):
        with pytest.warns(UserWarning, match=remedy):
            dgm.Diffusion(lambda x, t: x, 2, schedule=schedule, steps=3)


def test_a_velocity_of_another_shape_is_not_broadcast():
    with pytest.raises(dgm.ModelError, match="must be equal"):
        dgm.Flow(lambda x, t: x.sum(1, keepdim=True), 4).simulate()
    with pytest.raises(dgm.ModelError, match=r"network\(x, t\)"):
        dgm.Flow(lambda x, t: x * t, 4).simulate()


def test_the_noise_that_decode_describes_is_kept():
    model = dgm.Flow(lambda x, t: 0 * x, 2, decode=lambda x: torch.distributions.Normal(x, 0.5))
    result = quietly(dgm.condition(model, [1.0, -1.0]), draws=50, warmup=20)
    assert_gaussian(result["z"], *linear_posterior(torch.eye(2).numpy(), [1.0, -1.0], 0.5))


@pytest.mark.parametrize("low", [-1.0, 0.0])
def test_pixels_on_the_other_interval_warn(low):
    model = dgm.Flow(
        lambda x, t: 0 * x, (8, 8), decode=lambda x: low + (1 - low) * (6 * x).sigmoid()
    )
    picture = model.simulate(seed=5)["x"][0]
    noise = 0.1 * torch.randn(8, 8, generator=torch.Generator().manual_seed(0))
    with warnings.catch_warnings(action="error"):
        dgm.condition(model, picture + noise, noise=0.1)
    wrong = (picture + 1) / 2 if low else 2 * picture - 1
    for level in (0.1, 0.2):
        with pytest.warns(dgm.ConvergenceWarning, match="`observed` (looks like|runs from)"):
            dgm.condition(model, wrong + noise, noise=level)


@pytest.mark.parametrize("noise", [0.2, 0.0])
def test_the_posterior_of_a_linear_flow_is_exact_for_its_steps(noise):
    field = torch.tensor([[0.3, -1.0, 0.0], [1.0, 0.2, 0.5], [0.0, 0.4, -0.6]])
    model = dgm.Flow(lambda x, t: t[:, None] * x @ field.T, 3, steps=3, decode=lambda x: x[:, :2])
    first, second = (torch.eye(3) + time * field / 3 for time in (1 / 3, 2 / 3))
    result = quietly(dgm.condition(model, torch.tensor([0.5, -1.0]), noise=noise), draws=100)
    matrix = (second @ first)[:2].double().numpy()
    assert_gaussian(result["z"], *linear_posterior(matrix, [0.5, -1.0], noise))


def saved_bytes(target):
    """The energy's gradient, and the bytes that autograd holds for it after the forward pass."""
    inputs, saved = torch.ones(2, target.input_dim, requires_grad=True), {}

    def note(tensor):
        saved[tensor.data_ptr()] = tensor.nbytes
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        energy = target.energy(inputs).sum()
    return torch.autograd.grad(energy, inputs)[0], sum(saved.values())


@pytest.mark.slow
def test_peak_memory_does_not_grow_with_the_steps():
    script = Path(__file__).parents[1] / "support" / "flow_memory.py"
    few, many = (int(subprocess.check_output([sys.executable, script, n])) for n in ("4", "24"))
    assert many - few < 200  # Keeping the activations would add over 1,200 MiB.


@pytest.mark.parametrize("in_place", [False, True])
def test_activations_past_the_budget_are_recomputed_on_the_working_copy(in_place, monkeypatch):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(4, 4000), nn.Dropout(0.5), nn.SiLU(), nn.Linear(4000, 4))

    def velocity(x, t):
        return network(x).tanh().mul_(2) if in_place else network(x)

    def target(steps):  # The closure's network is in train mode, and its copy is not.
        model = dgm.Flow(velocity, 4, steps=steps)
        return make_plan(dgm.condition(model, torch.ones(4), noise=0.5), Request()).target

    expected, plain = saved_bytes(target(64))
    monkeypatch.setattr(cost, "CPU_BUDGET", 2**19)
    few, many = target(8), target(64)
    gradient, held = saved_bytes(many)
    torch.testing.assert_close(gradient, expected)
    assert held < plain / 100
    assert math.isclose(many.cost.bytes, few.cost.bytes, rel_tol=0.1)
    assert network.training
