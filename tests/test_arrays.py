"""Every container of data is read with its missing values, or refused with the reason."""

import numpy as np
import pandas as pd
import pytest
import torch
from exact import assert_mean, loudly
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image
from scipy import sparse

import dgm_infer as dgm
from dgm_infer.arrays import as_numbers

pytestmark = pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")


def with_gaps(values, gaps, gap):
    return [
        [gap if g else v for v, g in zip(*row, strict=True)]
        for row in zip(values, gaps, strict=True)
    ]


def frame(values, gaps, dtype):
    return pd.DataFrame(with_gaps(values.tolist(), gaps, None)).astype(dtype)


CONTAINERS = {
    "masked array": np.ma.masked_array,
    "masked rows": lambda v, g: list(np.ma.masked_array(v, g)),
    "tuple of masked rows": lambda v, g: tuple(np.ma.masked_array(v, g)),
    "masked constants": lambda v, g: with_gaps(v, g, np.ma.masked),
    "masked objects": lambda v, g: np.ma.masked_array(np.array(with_gaps(v, g, "?"), object), g),
    "None": lambda v, g: with_gaps(v, g, None),
    "pandas' NA": lambda v, g: with_gaps(v, g, pd.NA),
    "Int64 frame": lambda v, g: frame(v, g, "Int64"),
    "Float64 columns": lambda v, g: [row for _, row in frame(v, g, "Float64").T.items()],
    "masked tensor": lambda v, g: torch.masked.masked_tensor(torch.tensor(v), torch.tensor(~g)),
    "tensor and masked rows": lambda v, g: [
        torch.tensor(np.where(g[0], np.nan, v[0]), requires_grad=True),
        *np.ma.masked_array(v, g)[1:],
    ],
}


@pytest.mark.parametrize("kind", CONTAINERS)
@given(arrays(np.int64, (3, 2), elements=st.integers(-999, 999)), arrays(bool, (3, 2)))
def test_missing_values_become_nan(kind, values, gaps):
    found = as_numbers("observed", CONTAINERS[kind](values, gaps))
    np.testing.assert_array_equal(found, np.where(gaps, np.nan, values))
    assert found.dtype == torch.float64


def test_masked_rows_are_left_out_of_the_posterior():
    rows = [np.ma.masked_values(row, -999) for row in ([1, -999, 2], [-999, 4, 5])]
    model = dgm.Simulator(lambda a: a.expand(3), {"a": ()})
    result = loudly(dgm.condition(model, rows, noise=1.0, batch=True))
    assert_mean(result["a"].movedim(0, -1), [1.0, 3.0])


def test_the_data_is_copied():
    for given_data in (np.ones(2), torch.ones(2, dtype=torch.float64)):
        found = as_numbers("observed", given_data)
        given_data[0] = 5
        assert found[0] == 1


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (pd.Series(pd.to_datetime(["2020-01-01"])), "dates"),
        (np.array([3], "timedelta64[h]"), "durations"),
        ([np.datetime64("2020-01-01")], "dates"),
        (Image.new("P", (2, 2)), "palette"),
        (sparse.eye(2), "sparse"),
        ([[1, 2], [3]], "differ in shape"),
        ([1j], "complex"),
        (torch.zeros(()).expand(10**10), "past the limit"),
        ([torch.zeros(10**5)] * 10**5, "past the limit"),
        (range(10**10), "past the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_has_no_plain_numbers_is_refused(value, message):
    with pytest.raises(dgm.ModelError, match=message):
        as_numbers("noise", value)


def test_an_sdes_masked_times_and_first_state_are_refused():
    gappy = np.ma.masked_values([1.0, 2.0], 2.0)
    for options in ({"times": gappy, "initial": [0.0, 0.0]}, {"times": [1], "initial": gappy}):
        with pytest.raises(dgm.ModelError, match=r"finite"):
            dgm.SDE(lambda x: -x, lambda x: torch.eye(2), params={}, **options)


def test_completed_keeps_data_that_a_count_cannot_hold():
    model = dgm.Simulator(lambda u: (u > 0).long(), {"u": (2,)})
    result = loudly(dgm.condition(model, [0.75, np.nan], noise=1.0))
    assert (result.completed()[..., 0] == 0.75).all()
