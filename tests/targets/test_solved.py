"""Exact data that fix the noise: the parameters' own density, against one written by hand."""

import pytest
import torch
from torch import distributions as D

import dgm_infer as dgm
from dgm_infer.inference.plan import Request, make_plan
from dgm_infer.targets.solved.target import SolvedTarget

pytestmark = pytest.mark.filterwarnings("ignore::dgm_infer.FitWarning")
COUNT = 12
STANDARD = D.Normal(0.0, 1.0)
NORMAL_SHOCKS = {"a": (), "b": (), "e": COUNT}


def series(step, first=0.5):
    """A simulator of `x = step(x, a, b, shock)`."""

    def simulate(a, b, e):
        path = [first + 0 * a]
        for shock in e:
            path.append(step(path[-1], a, b, shock))
        return torch.stack(path[1:])

    return simulate


def before(y, first=0.5):
    return torch.cat([torch.full_like(y[:1], first), y[:-1]])


def garch(a, b, e):
    variance, values = 1 + 0 * a, []
    for shock in e:
        values.append(variance.sqrt() * shock)
        variance = 0.3 + 0.5 * b.sigmoid() * values[-1] ** 2 + 0.4 * variance
    return a + torch.stack(values)


def garch_density(y, a, b, standard=STANDARD):
    variance, total = torch.ones_like(a), 0
    for value in y - a:
        total += standard.log_prob(value / variance.sqrt()) - variance.log() / 2
        variance = 0.3 + 0.5 * b.sigmoid() * value**2 + 0.4 * variance
    return total


def threshold(x, a, b, e):
    return torch.where(x > 0, a * x / 3 + e, b * x / 3 + 2 * e)


def threshold_density(y, a, b):
    x = before(y)
    return D.Normal(torch.where(x > 0, a, b) * x / 3, 2 - 1.0 * (x > 0)).log_prob(y)


def cubic_density(y, a, b):
    """By Cardano's formula for the root of `e + e³ / 3 = z`."""
    e = 2 * (1.5 * (y - a) / b.exp()).asinh().div(3).sinh()
    return STANDARD.log_prob(e) - b - (1 + e * e).log()


def mixing(b):
    return torch.stack([1 + 0 * b, b, -0.5 * b, 2 + 0 * b]).view(2, 2)


def sde(drift, diffusion, initial, times=None, **options):
    times = torch.arange(1, COUNT + 1).sqrt() if times is None else times
    params = {"a": (), "b": ()}
    return dgm.SDE(drift, diffusion, params=params, initial=initial, times=times, **options)


GAPS = torch.arange(COUNT + 1).sqrt().double().diff()


def plane_density(y, a, b):
    x, gaps = torch.cat([torch.zeros(1, 2), y[:-1]]), GAPS[:, None]
    covariance = gaps[..., None] * (mixing(b) @ mixing(b).T)
    return D.MultivariateNormal(x + gaps * a * x.flip(1).sin(), covariance).log_prob(y)


def simulator(function, **changes):
    return lambda: dgm.Simulator(function, NORMAL_SHOCKS | changes)


CASES = {
    "garch": (simulator(garch), garch_density),
    "garch with Student's shocks": (
        simulator(garch, e=D.StudentT(torch.full((COUNT,), 4.0))),
        lambda y, a, b: garch_density(y, a, b, D.StudentT(4.0)),
    ),
    "ricker": (
        simulator(series(lambda x, a, b, e: x * (a / 2 - x + b.sigmoid() * e).exp())),
        lambda y, a, b: D.LogNormal(before(y).log() + a / 2 - before(y), b.sigmoid()).log_prob(y),
    ),
    "threshold": (simulator(series(threshold)), threshold_density),
    "random walk": (
        simulator(lambda a, b, e: (a + b.exp() * e).cumsum(0)),
        lambda y, a, b: D.Normal(a, b.exp()).log_prob(y - before(y, 0.0)),
    ),
    "noise that depends on a parameter": (
        simulator(lambda a, b, e: a + e, e=lambda b: D.Laplace(torch.zeros(COUNT), b.exp())),
        lambda y, a, b: D.Laplace(a, b.exp()).log_prob(y),
    ),
    "no closed inverse": (simulator(lambda a, b, e: a + b.exp() * (e + e**3 / 3)), cubic_density),
    "decreasing": (simulator(lambda a, b, e: a - b.exp() * (e + e**3 / 3)), cubic_density),
    "an SDE in the plane": (
        lambda: sde(lambda x, a, b: a * x.flip(0).sin(), lambda x, a, b: mixing(b), [0.0, 0.0]),
        plane_density,
    ),
    "an SDE seen through exp, with a clock and from its first state": (
        lambda: sde(
            lambda x, a, b: torch.stack([a * x[1].cos(), 1 + 0 * a]),
            lambda x, a, b: torch.stack([b.exp(), 0 * b])[:, None],
            [0.0, 0.0],
            range(1, COUNT + 1),
            observe=lambda x, **_: x[0].exp(),
        ),
        lambda y, a, b: D.LogNormal(
            before(y, 1.0).log() + a * torch.arange(COUNT).double().cos(), b.exp()
        ).log_prob(y),
    ),
    "an SDE whose random first state is seen": (
        lambda: sde(
            lambda x, a, b: a - x,
            lambda x, a, b: b.exp().reshape(1, 1),
            lambda a, b: D.Normal(a[None], b.exp()),
            range(COUNT),
        ),
        lambda y, a, b: D.Normal(a, b.exp()).log_prob(y),
    ),
}


def problem_of(model, seed=0, **options):
    model = model.double()
    data = model.simulate(seed=seed)["x"][0]
    return dgm.condition(model, data, **options), data


@pytest.mark.parametrize("compile", [None, False])
@pytest.mark.parametrize("name", CASES)
def test_the_density_and_its_gradient_are_those_written_by_hand(name, compile):
    make, log_density = CASES[name]
    problem, data = problem_of(make())
    plan = make_plan(problem, Request(compile=compile))
    assert isinstance(plan.sampler, dgm.HMC)
    points = torch.randn(5, 2, generator=torch.Generator().manual_seed(1)).double().requires_grad_()
    free = torch.nn.functional.pad(points, (0, plan.target.input_dim - 2))  # Any unused shock.
    with plan.jit_state.in_use():
        found = plan.target.neg_log_likelihood(free)
        drawn = plan.target.decoder(plan.target.kept(free.detach()))
    exact = -torch.stack([log_density(data, *each).sum() for each in points])
    close = {"rtol": 1e-6, "atol": 1e-6}
    torch.testing.assert_close(found - found[0], exact - exact[0], **close)
    torch.testing.assert_close(
        *(torch.autograd.grad(x.sum(), points) for x in (found, exact)), **close
    )
    assert (drawn["x"] - data).abs().max() < 1e-9


def assert_matches_quadrature(result, log_density):
    grid = torch.linspace(-4, 4, 81).double()
    points = torch.cartesian_prod(grid, grid)
    logs = torch.func.vmap(lambda x: log_density(*x).sum())(points) - points.square().sum(1) / 2
    weights = logs.softmax(0)
    mean = weights @ points
    sd = (weights @ (points - mean) ** 2).sqrt()
    table = result.summary("a", "b")
    assert table["ess_bulk"].min() > 1000
    assert ((table["mean"] - mean).abs() < 4 * table["mcse"]).all()
    assert ((table["sd"] / sd - 1).abs() < 4 / table["ess_tail"].sqrt()).all()


@pytest.fixture
def unvalidated():
    D.Distribution.set_default_validate_args(False)
    yield
    D.Distribution.set_default_validate_args(True)


@pytest.mark.parametrize("name", ["garch", "no closed inverse", "an SDE in the plane"])
def test_the_default_run_matches_quadrature_and_keeps_every_input(name, unvalidated):
    make, log_density = CASES[name]
    problem, data = problem_of(make())
    result = dgm.sample(problem, chains=32, seed=0, progress=False)
    assert_matches_quadrature(result, lambda a, b: log_density(data, a, b))
    draws = 300 if "SDE" in name else 200
    assert result.inputs.shape == (32, draws, problem.generator.input_dim)
    assert (result["x"] - data).abs().max() < 1e-9
    again = dgm.sample(problem, chains=32, init=result.inputs[:, -1], seed=1, progress=False)
    assert isinstance(again.sampler, dgm.HMC)


def test_the_noise_of_a_missing_value_is_sampled(unvalidated):
    model = dgm.Simulator(lambda a, b, e: (a + b.exp() * e).cumsum(0), NORMAL_SHOCKS).double()
    data = model.simulate(seed=0)["x"][0]
    known = torch.ones(COUNT, dtype=torch.bool).index_fill(0, torch.tensor([0, 4, 11]), False)
    result = dgm.sample(dgm.condition(model, data, mask=known), chains=32, seed=0, progress=False)
    assert isinstance(result.sampler, dgm.HMC)
    times = torch.arange(1.0, COUNT + 1)[known]
    gaps, rises = (x - before(x, 0.0) for x in (times, data[known]))
    assert_matches_quadrature(
        result, lambda a, b: D.Normal(a * gaps, b.exp() * gaps.sqrt()).log_prob(rises)
    )


def test_noise_with_bounds_leaves_the_parameters_a_wall():
    inputs = {"a": D.Uniform(-3.0, 3.0), "e": D.Exponential(torch.ones(COUNT))}
    problem, data = problem_of(dgm.Simulator(lambda a, e: a + e, inputs))
    result = dgm.sample(problem, chains=64, seed=0, progress=False)
    table = result.summary("a")
    assert isinstance(result.sampler, dgm.HMC)
    assert table["ess_bulk"] > 500
    assert abs(table["mean"] - (data.min() - 1 / COUNT)) < 4 * table["mcse"]


def test_a_batch_has_each_problems_own_posterior(unvalidated):
    model = dgm.Simulator(garch, NORMAL_SHOCKS).double()
    data = model.simulate(2, seed=3)["x"]
    result = dgm.sample(dgm.condition(model, data, batch=True), chains=32, seed=0, progress=False)
    for k, own in enumerate(data):
        assert_matches_quadrature(result.problem(k), lambda a, b, y=own: garch_density(y, a, b))


def test_several_exact_outputs_are_solved_for_together(unvalidated):
    def simulate(a, b, e, w):
        walk = (a + e).cumsum(0)
        return {"walk": walk, "reading": b * walk.tanh() + w}

    model = dgm.Simulator(simulate, NORMAL_SHOCKS | {"w": COUNT}).double()
    walk, reading = (model.simulate(seed=0)[name][0] for name in ("walk", "reading"))
    problem = dgm.condition(model, {"reading": reading, "walk": walk})
    result = dgm.sample(problem, chains=32, seed=0, progress=False)
    assert isinstance(result.sampler, dgm.HMC)
    rises = walk - before(walk, 0.0)
    assert_matches_quadrature(
        result, lambda a, b: STANDARD.log_prob(torch.cat([rises - a, reading - b * walk.tanh()]))
    )


def moving_average(a, b, e):
    return b.exp() * (e[1:] + 2 * a * e[:-1])


@pytest.mark.parametrize(
    "make",
    [
        simulator(lambda a, b, e: a + b.exp() * e**2),
        simulator(lambda a, b, e: a + b.exp() * (e + 2 * e.sin())),
        simulator(series(lambda x, a, b, e: a * x / 3 + e * (b + e))),
        simulator(lambda a, b, e: a + b * e + e.mean() * e.std()),
        simulator(lambda a, b, e: torch.where(a > -3, b + e[1], 2 * e[0]), e=(2, COUNT)),
        simulator(lambda a, b, e: b + (a > 0) * e[1] + (a <= 0) * e[0], e=(2, COUNT)),
        simulator(moving_average, e=COUNT + 1),
        lambda: sde(lambda x, a, b: a - x, lambda x, a, b: b.exp().view(1, 1), [0.0], substeps=2),
    ],
)
def test_noise_that_the_data_may_not_fix_stays_on_the_manifold(make):
    problem, _ = problem_of(make())
    assert isinstance(make_plan(problem, Request()).sampler, dgm.ConstrainedHMC)


def test_a_slope_that_autograd_gets_wrong_is_refused():
    model = dgm.Simulator(lambda a, b, e: a + b.exp() * (e + e.detach() ** 3), NORMAL_SHOCKS)
    with pytest.raises(dgm.ModelError, match="gradient is off"):
        make_plan(problem_of(model)[0], Request())


def test_a_sampler_that_is_named_is_the_one_that_runs():
    problem, _ = problem_of(dgm.Simulator(garch, NORMAL_SHOCKS))
    assert not isinstance(make_plan(problem, Request(dgm.ConstrainedHMC())).target, SolvedTarget)
    assert isinstance(make_plan(problem, Request(dgm.HMC())).target, SolvedTarget)


def test_a_second_root_where_the_posterior_lies_restarts_the_run_on_the_manifold(tmp_path):
    def folded_far_out(a, e):
        return 0.2 * a + 0.05 * (e + 2 * (4 * (a - 5)).sigmoid() * e.sin())

    model = dgm.Simulator(folded_far_out, {"a": (), "e": 8}).double()
    problem = dgm.condition(model, 1.4 + torch.linspace(-0.03, 0.03, 8))
    assert isinstance(make_plan(problem, Request()).sampler, dgm.HMC)
    options = {"chains": 4, "warmup": 5, "draws": 5, "seed": 0, "checkpoint": tmp_path / "run"}
    for _ in range(2):  # The second call resumes.
        with pytest.warns(dgm.ConvergenceWarning):
            result = dgm.sample(problem, progress=False, **options)
        assert isinstance(result.sampler, dgm.ConstrainedHMC)
        assert "solving for the noise did not work" in result.reason


def test_a_chaotic_simulator_says_that_its_outputs_drift():
    inputs = {"a": D.Normal(20.0, 1.0), "b": (), "e": 60}
    model = dgm.Simulator(series(lambda x, a, b, e: a * x.sin() + b.exp() * e), inputs)
    with pytest.warns(dgm.ConvergenceWarning, match="magnifies rounding"):
        result = dgm.sample(problem_of(model)[0], chains=16, seed=0, progress=False)
    assert abs(result["a"].mean() - model.simulate(seed=0)["a"]) < 4 * result["a"].std()


@pytest.mark.filterwarnings("ignore::dgm_infer.ConvergenceWarning")
@pytest.mark.parametrize("name", ["garch", "no closed inverse"])
def test_a_resumed_run_gives_the_draws_of_an_unbroken_one(name, tmp_path):
    problem, _ = problem_of(CASES[name][0]())
    options = {"chains": 8, "warmup": 20, "seed": 0, "progress": False}
    dgm.sample(problem, draws=10, checkpoint=tmp_path / "run", **options)
    resumed = dgm.sample(problem, draws=60, checkpoint=tmp_path / "run", **options)
    assert torch.equal(resumed.inputs, dgm.sample(problem, draws=60, **options).inputs)


@pytest.mark.filterwarnings("ignore::dgm_infer.ConvergenceWarning")
def test_a_checkpoint_of_the_manifold_sampler_goes_on_under_the_default(tmp_path):
    problem, _ = problem_of(CASES["random walk"][0]())
    options = {"chains": 4, "warmup": 5, "seed": 0, "checkpoint": tmp_path / "run"}
    first = dgm.sample(problem, dgm.ConstrainedHMC(), draws=5, progress=False, **options)
    later = dgm.sample(problem, draws=8, progress=False, **options)
    assert isinstance(later.sampler, dgm.ConstrainedHMC)
    assert torch.equal(later.inputs[:, :5], first.inputs)


def test_check_says_what_is_solved_for(capsys):
    dgm.check(problem_of(dgm.Simulator(garch, NORMAL_SHOCKS))[0], chains=4, draws=10, warmup=10)
    assert f"{COUNT} inputs are solved for" in capsys.readouterr().out


def test_a_change_point_among_the_parameters_gets_metropolis_updates():
    times = torch.arange(COUNT)
    inputs = {"k": D.Uniform(0.0, float(COUNT)), "a": (), "e": COUNT}
    model = dgm.Simulator(lambda k, a, e: a + 1.5 * (times > k) + e, inputs)
    problem, data = problem_of(model)
    result = dgm.sample(problem, chains=32, seed=0, progress=False)
    gaps = data - 1.5 * (times > times[:, None] + 0.5)
    weights = (gaps.sum(1) ** 2 / (COUNT + 1) - gaps.square().sum(1)).div(2).softmax(0)
    table = result.summary("k")
    assert isinstance(result.sampler, dgm.HMC)
    assert table["ess_bulk"] > 1000
    assert abs(table["mean"] - weights @ (times + 0.5).double()) < 4 * table["mcse"]
