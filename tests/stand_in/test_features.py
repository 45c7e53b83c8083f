"""Every feature on the stand-in, under CUDA's rules and under Apple's. Add new ones to `RUNS`."""

import signal
import subprocess
import sys
import warnings

import pytest
import runs
import torch
from exact import assert_gaussian, linear_posterior, quietly
from runs import assert_same, wait_for, with_copies
from torch import nn
from torch.distributions import (
    Beta,
    Dirichlet,
    Gamma,
    HalfNormal,
    MultivariateNormal,
    Normal,
    StudentT,
    Uniform,
)

import dgm_infer as dgm
from benchmarks.problems.multimodal import CASES, neal
from dgm_infer.adaptation import force
from dgm_infer.generators.cost import Cost
from dgm_infer.models.pretrained import shipped_file

SHORT = {"chains": 4, "draws": 4, "warmup": 10}
MATRIX = torch.tensor(runs.MATRIX).float()


def linear(data=runs.DATA, **options):
    model = dgm.Decoder(lambda z: z @ MATRIX.T, 3)
    return dgm.condition(model, data, **{"noise": 0.4} | options)


def priors():
    one = torch.ones(2)
    inputs = {
        "a": Gamma(one, one),
        "b": Beta(one, one),
        "c": MultivariateNormal(one, one.diag()),
        "d": Dirichlet(one),
        "e": StudentT(3.0),
        "f": HalfNormal(1.0),
        "g": Uniform(0.0, 1.0),
    }
    model = dgm.Simulator(lambda a, b, c, d, e, f, g: a * b + c * d + e * f * g, inputs)
    return dgm.condition(model, [0.5, 1.0], noise=HalfNormal(1.0))


def series():
    model = dgm.Simulator(
        lambda a, u: a + u + u.cumsum(0).tanh() / 4, {"a": Normal(0.0, 1.0), "u": 40}
    )
    return dgm.condition(model, model.simulate(seed=0)["x"][0])


def sphere():
    return dgm.Density(lambda x: x[..., 0], 3, constraint=dgm.constraints.Sphere())


def convolutional():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = nn.Sequential(
            nn.Unflatten(1, (4, 1, 1)),
            nn.ConvTranspose2d(4, 16, 4), nn.BatchNorm2d(16), nn.ReLU(),
            nn.Upsample(scale_factor=2), nn.Conv2d(16, 16, 3, 1, 1), nn.LeakyReLU(0.2),
            nn.ConvTranspose2d(16, 1, 4, 2, 1),
        )  # fmt: skip
    model = dgm.Decoder(module, 4, noise=0.05)
    mask = torch.arange(16)[:, None].expand(16, 16) < 8
    return dgm.condition(model, model.simulate(seed=0)["x"][0], mask=mask[None])


def familiar():
    """Dependent, discrete and matrix priors; plain Python; and outputs of several kinds."""
    inputs = {
        "k": torch.distributions.Categorical(torch.ones(2)),
        "n": torch.distributions.Poisson(3.0),
        "shape": HalfNormal(2.0),
        "rate": lambda shape: Gamma(1 + shape, 1.0),
        "root": torch.distributions.LKJCholesky(2),
    }

    def simulate(k, n, shape, rate, root):
        level = torch.tensor([shape, rate])[k] if n > 2 else root[1, 0]
        return {"level": level, "counts": torch.distributions.Poisson(rate.expand(3))}

    observed = {"level": [0.5, 1.0], "counts": [[1, torch.nan, 2], [0, 1, 0]]}
    return dgm.condition(dgm.Simulator(simulate, inputs), observed, noise=0.5, batch=True)


def censored():
    model = dgm.Simulator(lambda a, e: (a + e).clamp(max=4.5), {"a": (), "e": 2})
    return dgm.condition(model, [4.5, 1.0])


def decay():
    model = dgm.ODE(
        lambda x, rate: -rate * x, params={"rate": Uniform(0.1, 1.0)}, initial=[9.0], times=[1, 2],
        substeps=2, observe=lambda x, rate: Normal(x, 1.0),
    )  # fmt: skip
    return dgm.condition(model, [5.0, 3.0])


def on_a_support():
    support = torch.distributions.constraints.interval(torch.zeros(2), 2.0)
    return dgm.Density(lambda x: -x.sum(-1), 2, support=support)


OWN = {
    "familiar": (familiar, dgm.HMC(steps=2)),
    "censored": (censored, dgm.ConstrainedHMC(steps=1)),
    "ode": (decay, dgm.HMC(steps=2)),
    "support": (on_a_support, dgm.HMC(steps=2)),
    "linear": (linear, None),
    "batch": (lambda: linear(runs.MANY, batch=True), None),
    "exact batch": (lambda: linear(runs.MANY, batch=True, noise=0.0), None),
    "nuts": (lambda: linear(runs.MANY, batch=True), dgm.HMC(trajectory="nuts")),
    "noisy constrained": (linear, dgm.ConstrainedHMC(steps=2)),
    "constrained nuts": (lambda: linear(noise=0.0), dgm.ConstrainedHMC(trajectory="nuts")),
    "priors": (priors, dgm.HMC(steps=2)),
    "structured": (series, dgm.ConstrainedHMC(steps=1)),
    "ball": (lambda: linear(likelihood="ball", noise=1.0), None),
    "bernoulli": (lambda: linear([0, 1], likelihood="bernoulli", noise=None), None),
    "complex": (lambda: linear([1j, 1.0], operator=torch.fft.fft), None),
    "density": (lambda: dgm.Density(lambda x: -x.square().sum(-1), 2), None),
    "sphere": (sphere, dgm.ConstrainedHMC(steps=2)),
    "convolutional": (convolutional, dgm.HMC(steps=3)),
    "sde by HMC": (runs.path, dgm.HMC(steps=2)),
    "random walk": (linear, dgm.RandomWalk()),
    "independence": (linear, dgm.Independence()),
    "elliptical": (linear, dgm.EllipticalSlice()),
    "reflective": (linear, dgm.LinearSlice(reflective=True, step_out=1)),
}
ON_THE_CPU = ("synthetic", "sgnht")  # A black box is not written in torch.
RUNS = {name: run for name, run in runs.RUNS.items() if name not in ON_THE_CPU} | OWN


def run(name, **options):
    problem, sampler = RUNS[name]
    return quietly(problem(), sampler, **SHORT | {"device": "strict"} | options)


@pytest.mark.parametrize("name", RUNS)
def test_it_runs_and_resumes(name, rules, tmp_path):
    if name == "rejection":  # Its pool is drawn at the start.
        whole = run(name, checkpoint=tmp_path / "run")
        copies = [tmp_path / "run"]
    else:
        whole, copies = with_copies(lambda path: run(name, checkpoint=path), tmp_path, (7,))
    assert "some code ran without" not in whole.reason
    for values in (*dict(whole).values(), *whole.stats.values()):
        assert values.device.type == "cpu"
    assert all(values.isfinite().all() for values in dict(whole).values())
    assert "r_hat" in str(whole.summary())
    assert_same(run(name, checkpoint=copies[0]), whole)


@pytest.mark.parametrize("sampler", [dgm.HMC(), dgm.ConstrainedHMC(), dgm.RandomWalk()], ids=str)
def test_the_posterior_is_exact(sampler, rules):
    result = quietly(linear(), sampler, device="strict", chains=256, warmup=40, draws=60)
    assert_gaussian(result["z"], *linear_posterior(runs.MATRIX, runs.DATA, 0.4))


@pytest.mark.parametrize("name", ON_THE_CPU)
def test_a_black_box_says_that_it_stays_on_the_cpu(name):
    with pytest.raises(dgm.ModelError, match="runs on the CPU"):
        runs.run(name, device="strict")


@pytest.mark.parametrize("way", ["algebra", "algebra and a prior", "newton", "sde"])
def test_noise_that_the_data_fix_is_solved_for(way, rules):
    inputs = {"a": (), "e": 10}
    models = {
        "algebra": lambda: dgm.Simulator(lambda a, e: (a + e).cumsum(0), inputs),
        "algebra and a prior": lambda: dgm.Simulator(
            lambda a, e: a + e, inputs | {"e": torch.distributions.Laplace(torch.zeros(10), 1.0)}
        ),
        "newton": lambda: dgm.Simulator(lambda a, e: a + e + e**3, inputs),
        "sde": lambda: dgm.SDE(
            lambda x, a: a - x,
            lambda x, a: x.new_ones(1, 1),
            params={"a": ()},
            initial=[0.0],
            times=range(1, 11),
        ),
    }
    model = models[way]()
    data = model.simulate(seed=0)["x"][0]
    result = quietly(dgm.condition(model, data), device="strict", **SHORT)
    assert isinstance(result.sampler, dgm.HMC)
    assert (result["x"] - data).abs().max() < 1e-4
    assert result["a"].std() > 0


def test_a_random_walk_from_given_points_resumes(rules, tmp_path):
    def sample(path):
        return run("random walk", init=torch.zeros(3), warmup=20, checkpoint=path)

    whole, copies = with_copies(sample, tmp_path, (2, 9))
    for copy in copies:
        assert_same(sample(copy), whole)


def test_a_killed_run_resumes(rules, tmp_path):
    path = tmp_path / "run"
    script = f"""
import sys; sys.path[:] = {sys.path!r}
import strict_device, test_features
from dgm_infer.results.checkpoints import file
file.SHORTEST_WAIT, file.PATIENCE = 0.0, 1
with strict_device.rules_of({rules!r}):
    test_features.run("linear", draws=10**5, checkpoint={str(path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        try:
            wait_for(path, 20, process)
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    assert_same(run("linear", draws=150, checkpoint=path), run("linear", draws=150))


@pytest.mark.parametrize("goal", [{"ess": 200}, {"seconds": 1}], ids=str)
def test_goals(goal, rules):
    result = quietly(linear(), device="strict", chains=16, warmup=20, **goal)
    assert result.summary()["ess_bulk"].min() >= goal.get("ess", 10)


@pytest.mark.parametrize("name", ["learnt force", "smoothed ReLUs", "bfloat16"])
def test_cheaper_forces(name, rules, monkeypatch):
    if name == "learnt force":
        monkeypatch.setattr(force.ForceAdapter, "_gradient_work", lambda *_: 1e9)
    else:
        monkeypatch.setattr(Cost, "is_costly", True)
        monkeypatch.setattr(force, "MOST_LEARNT_INPUTS", 0)
        monkeypatch.setattr(force, "LEAST_GROWTH", 0)
        monkeypatch.setattr(force, "LEAST_GAIN", 0)
        monkeypatch.setattr(force, "has_fast_bfloat16", lambda device: name == "bfloat16")
    assert name in run("convolutional", chains=16, warmup=50).reason


@pytest.mark.parametrize(
    "method",
    [dgm.AIS(), dgm.SimulatedTempering(), dgm.GibbsTempering(), dgm.TemperedHMC()],
    ids=str,
)
def test_evidence(method, rules):
    size = (
        {"simulated_from": torch.zeros(3)} if method == dgm.AIS() else {"draws": 60, "warmup": 40}
    )
    found = dgm.evidence(
        linear(), method, device="strict", chains=64, seed=0, progress=False, **size
    )
    covariance = MATRIX @ MATRIX.T + 0.16 * torch.eye(2)
    exact = MultivariateNormal(torch.zeros(2), covariance).log_prob(torch.tensor(runs.DATA).float())
    assert abs(found.log_z - exact) < 4 * found.stderr < 0.4


@pytest.mark.parametrize("name", ["two roots", "narrow mode", "funnel"])
def test_modes_and_funnels(name, rules, tmp_path):
    problem = (neal(4) if name == "funnel" else CASES[name]()).problem
    size = {"chains": 64, "warmup": 20} if name == "funnel" else {}

    def sample(path):
        return quietly(problem, device="strict", checkpoint=path, **SHORT | size)

    whole, (copy,) = with_copies(sample, tmp_path, (13,))
    assert ("found a funnel" if name == "funnel" else "jump between") in whole.reason
    assert_same(sample(copy), whole)


@pytest.mark.parametrize("kind", ["flow", "diffusion"])
@pytest.mark.parametrize("recomputes", [False, True])
def test_flows_and_diffusions_of_many_inputs(kind, recomputes, rules, monkeypatch):
    layer = nn.Linear(520, 520)

    def network(x, t):
        return layer(x).tanh() * t[:, None].cos()

    betas = torch.linspace(1e-4, 0.02, 1000)
    model = dgm.Flow(network, 520, steps=2)
    if kind == "diffusion":
        model = dgm.Diffusion(network, 520, schedule=betas, steps=2, predicts="v_prediction")
    if recomputes:
        monkeypatch.setattr(Cost, "chunk", lambda self, device: 1)
    problem = dgm.condition(model, torch.zeros(520), mask=torch.arange(520) < 2, noise=0.5)
    result = quietly(problem, dgm.HMC(steps=2), device="strict", **SHORT)
    assert result["x"].isfinite().all()
    assert ("recomputes" in result.reason) == recomputes


def test_redraws_from_the_prior(rules, monkeypatch):
    monkeypatch.setattr("dgm_infer.modes.redraws.SLOW", 0)
    options = SHORT | {"warmup": 20, "device": "strict"}
    assert "fresh draws" in quietly(linear(noise=3.0), dgm.HMC(step_size=0.05), **options).reason


@pytest.mark.parametrize("name", ["linear", "constrained", "sde", "surface"])
def test_check(name, rules, capsys):
    problem, sampler = RUNS[name]
    dgm.check(problem(), sampler, device="strict", **SHORT)
    assert "the run is on strict:0" in capsys.readouterr().out


@pytest.mark.parametrize("sampler", [dgm.HMC(steps=2), dgm.ConstrainedHMC(steps=1)], ids=str)
def test_pose(sampler, rules):
    with warnings.catch_warnings(action="ignore", category=dgm.ConvergenceWarning):
        warnings.simplefilter("ignore", dgm.FitWarning)  # A few steps from the prior's centre.
        pose = dgm.infer_pose(
            shipped_file("pose-example.csv"), sampler=sampler, noise=5.0, device="strict",
            init=torch.zeros(120), seed=0, progress=False, **SHORT,
        )  # fmt: skip
    assert pose.joints.isfinite().all()


def test_a_clip_of_poses(rules):
    pixels = dgm.pretrained("pose").simulate(2, seed=0)["x"]
    pixels[0, 3] = torch.nan
    with warnings.catch_warnings(action="ignore", category=dgm.ConvergenceWarning):
        warnings.simplefilter("ignore", dgm.FitWarning)
        pose = dgm.infer_pose(
            pixels, frame=range(2), sampler=dgm.HMC(steps=2), device="strict",
            init=torch.full((121,), 0.5), seed=0, progress=False, **SHORT,
        )  # fmt: skip
    assert len(pose.joints) == 2
    assert pose.joints.isfinite().all()


def test_tails_of_a_prior_are_as_on_the_cpu(rules):
    model, inputs = priors().generator, torch.linspace(-7, 7, 15)[:, None]
    inputs = inputs.expand(-1, model.input_dim)
    expected = model(inputs)
    found = model.to("strict")(inputs.to("strict"))
    torch.testing.assert_close({name: each.cpu() for name, each in found.items()}, expected)
