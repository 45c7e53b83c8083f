"""Where R-hat misleads: a few chains apart from the rest, divergences, and pinned entries."""

import pytest
import torch
from exact import loudly
from hypothesis import given
from hypothesis import strategies as st

import dgm_infer as dgm
from dgm_infer.results.diagnostics import _chains_apart, divergence_warnings
from dgm_infer.results.pinned import pinned_entries


@pytest.mark.parametrize("sampler", [dgm.HMC(), dgm.RandomWalk(step_size=1.0)], ids=["hmc", "walk"])
@pytest.mark.parametrize("strays", [1, 2])
def test_a_few_chains_in_another_mode(strays, sampler):
    def two_modes(x):
        return torch.logaddexp(-x * x / 2, -((x - 40) ** 2) / 2)

    init = torch.zeros(256).index_fill(0, torch.arange(strays) + 5, 40.0)
    found = r"1 of 256 \(chain 5.*another mode" if strays == 1 else "2 separate modes"
    with pytest.warns(dgm.ConvergenceWarning, match=f"{found}.*may even hold most of the mass"):
        loudly(dgm.Density(two_modes, ()), sampler, init=init, chains=256, draws=500)


def autoregressive(chains, draws, memory, seed):
    noise = torch.randn(draws, chains, generator=torch.Generator().manual_seed(seed)).double()
    for k in range(1, draws):
        noise[k] = memory * noise[k - 1] + (1 - memory**2) ** 0.5 * noise[k]
    return noise.T


@given(st.integers(8, 256), st.floats(0, 0.9), st.integers(0, 99))
def test_chains_that_mix_are_never_apart(chains, memory, seed):
    draws = autoregressive(chains, 300, memory, seed)
    for shaped in (draws, (3 * draws).exp(), (draws > 2).double(), draws.round()):
        assert _chains_apart(shaped) == []


@given(st.integers(32, 256), st.sampled_from([(5.0, 1.0), (-4.0, 0.1), (0.0, 0.01), (0.0, 30.0)]))
def test_a_chain_of_another_centre_or_spread_is_apart(chains, change):
    draws = autoregressive(chains, 300, 0.5, 0)
    draws[3] = change[0] + change[1] * draws[3]
    assert _chains_apart(draws) == [3]


def test_the_divergences_of_a_funnel():
    def funnel(x):
        v, rest = x[..., 0], x[..., 1:]
        return -v * v / 18 - (rest.square() * (-v[..., None]).exp() + v[..., None]).sum(-1) / 2

    with pytest.warns(dgm.ConvergenceWarning) as caught:
        loudly(dgm.Density(funnel, 3), dgm.HMC(step_size=0.5, steps=10), init=torch.zeros(3))
    assert any("proposals diverged" in str(each.message) for each in caught)


def test_a_wall_is_no_divergence():
    walled = dgm.Density(lambda x: (-x * x / 2).where(x > -1.5, -torch.inf), ())
    result = loudly(walled)
    assert result.failures["non_finite"].sum() > 0.01 * result.stats["energy"].numel()
    assert not result.failures["diverging"].any()


def crossing_planes(x):
    """Two equations whose difference fixes the third entry."""
    return torch.stack([x.sum(-1), x.sum(-1) - 2 * x[..., 2]], -1)


def on_crossing_planes(kind, third):
    observed = torch.tensor([0.75, 0.75 - 2 * third])
    if kind == "generator":
        return dgm.condition(dgm.Decoder(crossing_planes, (4,)), observed), "z"
    planes = dgm.Density(
        lambda x: -(x * x).sum(-1) / 2, 4, constraint=lambda x: crossing_planes(x) - observed
    )
    return planes, "x"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("third", [0.0, 0.25])
@pytest.mark.parametrize("kind", ["generator", "density"])
def test_an_entry_that_the_constraint_pins_is_no_disagreement(kind, third, dtype):
    problem, name = on_crossing_planes(kind, third)
    result = loudly(problem, dgm.ConstrainedHMC(), chains=8, ess=500, draws=2000, dtype=dtype)
    assert result[name][..., 2].unique().numel() > 1  # It does drift.
    assert (result[name][..., 2] - third).abs().max() < 1e-4
    assert len(result.summary().modes) == 1


def test_an_entry_with_two_solutions_is_not_pinned():
    sheets = dgm.Density(lambda x: -(x * x).sum(-1) / 2, 3, constraint=lambda x: x[..., 2] ** 2 - 1)
    init = torch.tensor([[0.0, 0.0, 1.0], [0.0, 0.0, -1.0]]).repeat(4, 1)
    with pytest.warns(dgm.ConvergenceWarning, match="disagree"):
        loudly(sheets, init=init, chains=8, draws=200)


@given(st.floats(1e-9, 1e9), st.integers(0, 99))
def test_only_rounding_under_a_constraint_is_pinned(scale, seed):
    noise = torch.randn(4, 50, 3, generator=torch.Generator().manual_seed(seed)).double()
    draws = scale * noise * torch.tensor([1.0, 1e-9, 1e-15])
    constrained = dgm.ConstrainedHMC()
    assert pinned_entries(constrained, [draws])[0].tolist() == [False, False, True]
    assert not pinned_entries(dgm.HMC(), [draws])[0].any()
    stuck = scale * (1 + 1e-15 * noise)
    assert not pinned_entries(constrained, [stuck])[0].any()


def test_advice_on_divergences_names_only_settings_that_the_sampler_has():
    for sampler in (dgm.HMC(), dgm.ConstrainedHMC(), dgm.GibbsTempering(), dgm.TemperedHMC()):
        (message,) = divergence_warnings(0.05, sampler.advice_on_divergences)
        assert ("`step_size`" in message) == hasattr(sampler, "step_size")
