"""The warnings for what R-hat misses: a few chains apart from the rest, and divergences."""

import pytest
import torch
from exact import loudly
from hypothesis import given
from hypothesis import strategies as st

import dgm_infer as dgm
from dgm_infer.results.diagnostics import _chains_apart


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
