"""Run a model's recurrent layers as plain products, in place of torch's fused kernels.

cuDNN refuses the backward pass of a layer in eval mode. No device's kernels have all that the
samplers may need: second derivatives, forward mode, and a rule for `vmap`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, jit, nn
from torch.nn.functional import linear
from torch.overrides import TorchFunctionMode

from dgm_infer.jit.torch_internals import DECOMPOSITIONS

LAYERS = ("lstm", "gru", "rnn_tanh", "rnn_relu")


class PlainRecurrence(TorchFunctionMode):
    """While this lasts, recurrent layers and cells are decomposed. `was_needed` if any ran."""

    was_needed = False

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name not in (*LAYERS, *CELLS) or kwargs:
            return func(*args, **(kwargs or {}))
        self.was_needed = True
        if name in CELLS:
            return CELLS[name](*args)
        is_packed = not isinstance(args[3], bool)  # It has batch sizes before the state.
        overload = getattr(getattr(torch.ops.aten, name), "data" if is_packed else "input")
        with _switched_off(torch.backends.mkldnn):  # The decomposition would take its kernel.
            return DECOMPOSITIONS.get(overload, func)(*args)


@contextmanager
def without_fused_recurrence() -> Iterator[None]:
    """`PlainRecurrence`; and for TorchScript, which that cannot see into, no cuDNN."""
    with _switched_off(torch.backends.cudnn), PlainRecurrence():
        yield


def has_scripted_recurrence(module: nn.Module) -> bool:
    """Whether `module` has a recurrent layer in TorchScript."""
    scripted = (part for part in module.modules() if isinstance(part, jit.ScriptModule))
    return any(getattr(part, "original_name", "") in ("LSTM", "GRU", "RNN") for part in scripted)


@contextmanager
def _switched_off(backend: Any) -> Iterator[None]:
    """Not by the backend's `flags`, which would reset its other switches too."""
    before, backend.enabled = backend.enabled, False
    try:
        yield
    finally:
        backend.enabled = before


def _gate_inputs(inputs: Tensor, hidden: Tensor, *weights: Any) -> tuple[Tensor, Tensor]:
    from_inputs, from_hidden, *biases = weights
    input_bias, hidden_bias = [*biases, None, None][:2]
    return linear(inputs, from_inputs, input_bias), linear(hidden, from_hidden, hidden_bias)


def _lstm_cell(inputs: Tensor, state: Any, *weights: Any) -> tuple[Tensor, Tensor]:
    gates = torch.add(*_gate_inputs(inputs, state[0], *weights))
    admit, keep, candidate, emit = gates.chunk(4, -1)
    cell = keep.sigmoid() * state[1] + admit.sigmoid() * candidate.tanh()
    return emit.sigmoid() * cell.tanh(), cell


def _gru_cell(inputs: Tensor, hidden: Tensor, *weights: Any) -> Tensor:
    new, old = (each.chunk(3, -1) for each in _gate_inputs(inputs, hidden, *weights))
    reset, update = (new[0] + old[0]).sigmoid(), (new[1] + old[1]).sigmoid()
    candidate = (new[2] + reset * old[2]).tanh()
    return candidate + update * (hidden - candidate)


CELLS: dict[str, Any] = {"lstm_cell": _lstm_cell, "gru_cell": _gru_cell}
