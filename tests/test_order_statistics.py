"""Medians and quantiles by sorting are torch's own, NaN for NaN."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from torch.testing import assert_close

from dgm_infer.order_statistics import median, nanmedian, quantile

ENTRIES = st.floats(-5, 5) | st.just(float("nan"))


@given(
    arrays(float, array_shapes(min_dims=2), elements=ENTRIES), st.integers(0, 1), st.floats(0, 1)
)
def test_they_agree_with_torch(values, dim, share):
    x = torch.from_numpy(values)
    for keepdim in (False, True):
        assert_close(median(x, dim, keepdim), x.median(dim, keepdim).values, equal_nan=True)
        assert_close(nanmedian(x, dim, keepdim), x.nanmedian(dim, keepdim).values, equal_nan=True)
    assert_close(quantile(x, share, dim), x.quantile(share, dim), equal_nan=True)
