"""Apply the passes to a function, and keep each one only if the result agrees with the function."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.errors import first_line
from dgm_infer.jit.rewriting.cropping import crop
from dgm_infer.jit.rewriting.folding import fold_batch_norms, fold_upsampling
from dgm_infer.jit.rewriting.forms import choose_forms
from dgm_infer.jit.rewriting.network import MORE_ROWS, Network, captured

Function = Callable[[Tensor], list[Tensor]]
CHECKED_ROWS = MORE_ROWS + 3  # They run in batches of sizes that were not recorded.
# The error allowed in a value and in a typical row's gradient, as powers of the precision.
VALUE_DIGITS, GRADIENT_DIGITS = 0.6, 0.4


class Rewritten(NamedTuple):
    """A `network`, the passes that made it, and why any others were dropped."""

    network: Network
    passes: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()


class Rewriter:
    """Makes faster forms of `function`, which maps independent rows to a list of tensors.

    Raises if the function cannot be recorded, or if its recording does not agree with it.

    Args:
        inputs: `CHECKED_ROWS` rows at which the function is finite.
    """

    def __init__(self, function: Function, inputs: Tensor) -> None:
        self._function = function
        self._inputs = inputs
        network = captured(function, inputs.flip(0))
        first = network.graph.output_node().all_input_nodes[0]
        self._everything = torch.ones(network.shapes[first][1:], dtype=torch.bool, device="cpu")
        self._expected: dict[bytes, tuple[list[Tensor], Tensor | None]] = {}
        if fault := self._fault(network, self._everything):
            raise RuntimeError(fault)
        self._recorded = Rewritten(network)

    @cached_property
    def _folded(self) -> Rewritten:
        merged = self._try(self._recorded, "BatchNorm folded", fold_batch_norms, self._everything)
        return self._try(merged, "upsampling folded", fold_upsampling, self._everything)

    def cropped(self, wanted: Tensor) -> Rewritten:
        """The network for the `wanted` entries, a CPU mask, of a row of the first output."""
        return self._try(self._folded, "cropped", lambda network: crop(network, wanted), wanted)

    def in_fastest_forms(self, cropped: Rewritten, wanted: Tensor) -> Rewritten:
        """The last step for a network that was `cropped` to the `wanted` entries."""
        return self._try(cropped, "convolutions rearranged", choose_forms, wanted)

    def _try(
        self, before: Rewritten, name: str, edit: Callable[[Network], bool], wanted: Tensor
    ) -> Rewritten:
        network = before.network.copy()
        try:
            if not edit(network):
                return before
            fault = self._fault(network.tidy(), wanted)
        except Exception as error:  # A pass can meet a graph that it was not made for.
            fault = first_line(error)
        if fault:
            return before._replace(faults=(*before.faults, f"the pass '{name}' failed: {fault}"))
        return Rewritten(network, (*before.passes, name), before.faults)

    def _fault(self, network: Network, wanted: Tensor) -> str | None:
        if (key := wanted.numpy().tobytes()) not in self._expected:
            self._expected = {key: _evaluated(self._function, self._inputs, wanted)}
        # Kernels take other paths for a single row, so the first two rows go alone.
        values, gradient = _evaluated(partial(_in_parts, network), self._inputs, wanted)
        expected_values, expected_gradient = self._expected[key]
        if not all(map(agree, values, expected_values)):
            return "it gave other values than the model"
        if gradient is None or expected_gradient is None:
            return None if gradient is expected_gradient else "it lost the model's gradient"
        # Not every row, because rounding can put one on the other side of a kink.
        errors = (gradient - expected_gradient).norm(dim=1) / expected_gradient.norm(dim=1)
        limit = torch.finfo(gradient.dtype).eps ** GRADIENT_DIGITS
        alone, together = errors.nan_to_num(0.0).tensor_split([2])
        if gradient.isfinite().all() and max(alone.min(), together.median()) <= limit:
            return None
        return "it gave another gradient than the model"


def _in_parts(network: Network, inputs: Tensor) -> list[Tensor]:
    parts = map(network, inputs.tensor_split([1, 2]))
    return [torch.cat(each) for each in zip(*parts, strict=True)]


def agree(found: Tensor, expected: Tensor) -> bool:
    """Whether two tensors `(row, n)` differ by no more than rounding does in a deep network."""
    spread = expected.nan_to_num(0.0, 0.0, 0.0)
    size = float((spread - spread.mean()).abs().max())
    epsilon = torch.finfo(expected.dtype).eps
    is_alike = found.shape == expected.shape
    return is_alike and torch.allclose(found, expected, 8 * epsilon, epsilon**VALUE_DIGITS * size)


def _evaluated(
    function: Function, inputs: Tensor, wanted: Tensor
) -> tuple[list[Tensor], Tensor | None]:
    """The wanted outputs, and the gradient of an arbitrary weighted sum of them."""
    inputs = inputs.detach().requires_grad_()
    with torch.enable_grad():
        first, *rest = function(inputs)
        values = [first.index_select(1, wanted.nonzero()[:, 0].to(first.device)), *rest]
        flat = torch.cat(values, dim=1)
        weights = torch.arange(flat.shape[1], device=flat.device, dtype=flat.dtype).cos()
        total = (flat * weights).sum()
    gradient = torch.autograd.grad(total, inputs)[0] if total.requires_grad else None
    return [each.detach() for each in values], gradient
