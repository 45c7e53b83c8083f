"""What a black box returns is honoured or refused, and its noise must come from `rng`."""

import random
from itertools import count

import numpy as np
import pytest
import torch
from exact import quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

import dgm_infer as dgm
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

SHORT = {"chains": 4, "draws": 4, "warmup": 0}


def box(simulate, observed=0.0, **options):
    return dgm.BlackBox(simulate, Normal(0.0, 1.0), observed, **{"epsilon": 0.5} | options)


def read(returned, observed=(0.0, 0.0), **options):
    calls = BlackBoxTarget(box(lambda theta, rng: returned, observed, **options)).calls
    return calls(np.zeros((1, 1)), np.array([0]))[0]


@pytest.fixture
def global_generators():
    """Seeded, and put back afterwards."""
    states = np.random.get_state(), random.getstate()
    np.random.seed(0)
    random.seed(0)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield
    np.random.set_state(states[0])
    random.setstate(states[1])


@pytest.mark.usefixtures("global_generators")
@pytest.mark.parametrize(
    "hidden", [np.random.normal, random.random, lambda: float(torch.randn(()))]
)
@pytest.mark.parametrize(("offset", "scale"), [(0.0, 1.0), (1e12, 1.0), (0.0, 1e-12)])
def test_hidden_noise_is_refused_at_any_scale(hidden, offset, scale):
    def simulate(theta, rng):
        return offset + scale * (theta[0] + rng.normal() + 0.1 * hidden())

    with pytest.raises(dgm.ModelError, match="ignores the generator"):
        quietly(box(simulate, offset, epsilon=0.5 * scale), **SHORT)


@pytest.mark.parametrize(
    ("shows", "observed"),
    [
        (lambda theta, call: theta > 1, 0.0),
        (lambda theta, call: theta > 3.5, 5.0),
        (lambda theta, call: call % 29 == 28, 0.0),
        (lambda theta, call: call > 3000, 0.0),
    ],
    ids=["in a region", "beyond the prior", "now and then", "late"],
)
def test_hidden_noise_that_seldom_shows_is_refused(shows, observed):
    calls, own = count(), np.random.default_rng(0)

    def simulate(theta, rng):
        return theta[0] + 0.2 * rng.normal() + shows(theta[0], next(calls)) * own.normal(0, 0.2)

    with pytest.raises(dgm.ModelError, match="different statistics at theta"):
        quietly(box(simulate, observed), draws=200, warmup=20)


@pytest.mark.usefixtures("global_generators")
def test_a_global_generator_may_be_seeded_from_rng():
    def simulate(theta, rng):
        random.seed(int(rng.integers(2**32)))
        return theta[0] + random.random()

    assert quietly(box(simulate), **SHORT).simulations["failed"] == 0


class NAType:
    """Like pandas' `NA`, it cannot be made a float."""


MASKED = np.ma.masked_values([1.0, -999.0], -999.0)


@pytest.mark.parametrize(
    "returned",
    [MASKED, [MASKED], [1.0, np.ma.masked], [1.0, None], np.array([1, NAType()], dtype=object)],
)
def test_a_missing_statistic_is_a_failure_only_if_it_is_observed(returned):
    assert np.isnan(read(returned)).all()
    assert read(returned, (0.0, np.nan))[0] == 1


def test_pandas_is_read():
    pandas = pytest.importorskip("pandas")
    assert np.isnan(read(pandas.Series([1, pandas.NA], dtype="Int64"))).all()
    assert read(pandas.DataFrame([[3.0, 4.0]]), vectorised=True).tolist() == [3, 4]


@pytest.mark.parametrize(
    "returned",
    [np.array([1, 2j]), [1, 2j], torch.tensor([1, 2j]), {"a": 1}, [1, [2, 3]], np.ones(2, "m8[s]")],
)
@pytest.mark.parametrize("vectorised", [False, True])
def test_what_is_not_real_is_refused(returned, vectorised):
    with pytest.raises(dgm.ModelError, match="as real numbers"):
        read([returned] if vectorised else returned, vectorised=vectorised)


def test_a_simulator_that_returns_nothing_is_told_so():
    with pytest.raises(dgm.ModelError, match="last with `None`"):
        quietly(box(lambda theta, rng: None))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=2))
def test_real_numbers_are_kept_in_any_container(values):
    tensor = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    for returned in (values, np.array(values, complex), np.ma.array(values), tensor, list(tensor)):
        assert read(returned).tolist() == values
