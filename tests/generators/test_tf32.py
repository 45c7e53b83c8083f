"""Models run in full float32 however the user set torch's switches, which are then as they were.

Some states of the switches cannot be set again, so each case has a process of its own.
"""

import multiprocessing
import os
import warnings

import pytest
import torch

import dgm_infer as dgm
from dgm_infer.generators.copies.float32_precision import LEAVES, PARENTS

SETTINGS = [
    "pass",
    "torch.set_float32_matmul_precision('high')",
    "torch.set_float32_matmul_precision('medium')",
    "b.cuda.matmul.allow_tf32 = b.cudnn.allow_tf32 = True",
    "b.cudnn.allow_tf32 = False",
    "b.fp32_precision = 'tf32'",
    "b.cudnn.fp32_precision = 'ieee'",
    "b.cuda.matmul.fp32_precision = 'tf32'; b.cudnn.conv.fp32_precision = 'ieee'",
    "torch.set_float32_matmul_precision('high'); b.mkldnn.conv.fp32_precision = 'bf16'",
]
OLD = ["torch.get_float32_matmul_precision()", "b.cuda.matmul.allow_tf32", "b.cudnn.allow_tf32"]
NAMES = {"torch": torch, "b": torch.backends}


def readings():
    found = [each.fp32_precision for each in (*PARENTS, *LEAVES)]
    for code in OLD:
        try:
            found.append(eval(code, NAMES))
        except RuntimeError:
            found.append("raises")
    return found


def behaviour(setting, model):
    """What the switches read inside a model and after it, and as their parents then change."""
    warnings.simplefilter("ignore")
    exec(setting, NAMES)
    inside = []

    def decode(z):
        if model == "with flags":
            with torch.backends.cudnn.flags(enabled=False):
                pass
        inside.append(readings()[len(PARENTS) :])
        return z

    if model:
        dgm.condition(dgm.Decoder(decode, 2, noise=0.1), [0.0, 1.0])
    after = [readings()]
    for parent in PARENTS:
        for value in ("ieee", "tf32", "none"):
            parent.fp32_precision = value
            after.append(readings())
    return inside, after


def in_a_new_process(*arguments):
    ours, theirs = multiprocessing.Pipe()
    if not (child := os.fork()):
        try:
            torch.set_num_threads(1)
            theirs.send(behaviour(*arguments))
        except BaseException as error:
            theirs.send(error)
        os._exit(0)
    assert ours.poll(60)
    outcome = ours.recv()
    os.waitpid(child, 0)
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("setting", SETTINGS)
def test_products_are_exact_inside_and_the_switches_are_restored(setting):
    _, untouched = in_a_new_process(setting, None)
    inside, after = in_a_new_process(setting, "plain")
    inside_flags, after_flags = in_a_new_process(setting, "with flags")
    assert inside
    for each in inside + inside_flags:
        assert set(each[: len(LEAVES)]) <= {"ieee", "none"}
        assert each[len(LEAVES) :] == ["highest", False, False]
    assert after == untouched
    assert after_flags[0] == untouched[0]  # Torch's `flags` itself ends the inheritance.
