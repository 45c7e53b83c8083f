"""The stand-in refuses what a GPU would, so that the tests on it can fail."""

import pytest
import torch
from strict_device import host_syncs


def ones():
    return torch.ones(3, device="strict")


def test_a_stray_tensor_or_generator_raises(rules):
    assert (ones() + torch.tensor(1.0)).tolist() == [2, 2, 2]
    with pytest.raises(RuntimeError, match="same device"):
        ones() + torch.ones(3)
    with pytest.raises(RuntimeError, match="generator"):
        torch.randn(3, device="strict", generator=torch.Generator())


@pytest.mark.parametrize(
    ("platform", "attempt", "message"),
    [
        ("apple", lambda: ones().double(), "no float64"),
        ("apple", lambda: torch.special.ndtri(ones()), "no MPS kernel"),
        ("apple", lambda: torch.ones(3).to("strict", non_blocking=True), "freed memory"),
        ("cuda", lambda: ones().median(0), "deterministic"),
    ],
)
def test_each_platform_has_its_own_refusals(rules, platform, attempt, message):
    if rules != platform:
        attempt()
        return
    with pytest.raises((RuntimeError, TypeError), match=message):
        attempt()


@pytest.mark.parametrize(
    ("action", "count"),
    [
        (lambda x: x.sum() * x, 0),
        (lambda x: float(x[0]), 1),
        (torch.nonzero, 1),
        (torch.Tensor.tolist, 1),
    ],
)
def test_host_syncs_are_counted(action, count):
    values = ones()
    before = host_syncs()
    action(values)
    assert host_syncs() - before == count
