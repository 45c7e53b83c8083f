"""Few exact observations of thousands of inputs."""

import pytest
import torch
from exact import assert_mean, quietly

import dgm_infer as dgm
from dgm_infer.jit.torch_internals import OperationWatcher
from dgm_infer.jit.trees import tree_leaves

INPUTS, OBSERVED = 3000, 4


class LargestTensor(OperationWatcher):
    entries = 0

    def on_operation(self, func, args, kwargs):
        output = func(*args, **kwargs)
        sizes = [x.numel() for x in tree_leaves(output) if isinstance(x, torch.Tensor)]
        self.entries = max([self.entries, *sizes])
        return output


@pytest.mark.slow
def test_no_matrix_has_a_row_and_a_column_for_each_input():
    model = dgm.Decoder(lambda z: (z.unflatten(1, (OBSERVED, -1)).mean(2) * 20).sinh(), INPUTS)
    data = torch.tensor([0.5, -1.0, 2.0, 0.0])
    with LargestTensor() as largest:
        result = quietly(dgm.condition(model, data), chains=16, warmup=20, draws=60, compile=False)
    assert INPUTS < largest.entries < INPUTS**2 / 2
    assert (result["x"] - data).abs().max() < 1e-9
    first = result["z"][..., :: INPUTS // OBSERVED] - data.asinh() / 20
    assert_mean(first, 0.0)
    assert_mean(first.square(), 1 - OBSERVED / INPUTS, min_ess=100)
