"""Call counts are kept by name, and restored in place."""

import torch

from dgm_infer.jit.replay import Replayed
from dgm_infer.jit.state import JitState


def test_only_named_functions_have_saved_counts():
    with (jit_state := JitState()).in_use():
        for name in ("energy", "energy", None):
            Replayed(torch.sin, name)(torch.zeros(2))
    assert jit_state.call_counts == {"energy": {"[[2]]": 2}}


def test_restoring_reaches_the_counts_that_functions_already_hold():
    jit_state = JitState()
    stored, unstored = jit_state.counts_for("stored"), jit_state.counts_for("unstored")
    stored["old"] = unstored["old"] = 1
    jit_state.restore({"stored": {"new": 2}, "later": {"new": 3}})
    assert (stored, unstored, jit_state.counts_for("later")) == ({"new": 2}, {}, {"new": 3})
