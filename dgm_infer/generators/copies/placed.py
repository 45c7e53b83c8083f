"""Run a model on a chosen device and dtype, whatever it closes over or casts to."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from dgm_infer.errors import ModelError
from dgm_infer.generators.copies.captured_modules import CapturedModules
from dgm_infer.generators.copies.conversion import Conversion
from dgm_infer.generators.copies.custom_backward import custom_nodes, with_backward_through
from dgm_infer.generators.copies.guard import guards_in
from dgm_infer.generators.copies.placement import Freezable, Placement, tensors_of
from dgm_infer.generators.copies.recomputation import Segment, recomputing, segments_run_by
from dgm_infer.generators.copies.recurrence import (
    PlainRecurrence,
    has_scripted_recurrence,
    without_fused_recurrence,
)
from dgm_infer.generators.copies.unused_branches import FiniteDerivatives
from dgm_infer.jit.trees import tree_leaves

Output = TypeVar("Output")
MAX_SEARCHES = 32


class Placed(Generic[Output]):
    """A working copy, made to run at `placement`.

    Modules that it closes over are replaced by copies. If the first call meets tensors with another
    device or dtype, or casts to a narrower dtype, they are converted operation by operation.

    Args:
        example: Inputs `(draw, ...)` for the first call, which gives `example_output`.
        guards: Whether each `Guard` in it gives NaN for a draw that fails one of torch's checks.
        keeps_float64: Whether to leave float64 tensors as they are in a float32 run. A model that
            casts to float64 gets that anyway.

    Attributes:
        foreign: The tensors that it closes over and that may have another device or dtype.
        convert: Whether each operation is converted.
        masks_derivatives: Whether it runs under `FiniteDerivatives`.
        is_recurrent: Whether it has recurrent layers, which then run as plain products.
        recomputes: Whether `recompute_segments` was called. `torch.func` cannot then transform it.
    """

    example_output: Output

    def __init__(
        self,
        module: nn.Module,
        placement: Placement,
        example: Tensor,
        *,
        guards: bool = False,
        keeps_float64: bool = False,
    ) -> None:
        self.module, self.placement = module, placement
        self._function: Callable[[Tensor], Output] = module
        self._freezables = [part for part in module.modules() if isinstance(part, Freezable)]
        self.captured = CapturedModules(module)
        self.guards = guards_in(module)
        self.convert = self.masks_derivatives = False
        self.is_recurrent = self.recomputes = self._is_repaired = False
        self.keeps_float64 = keeps_float64 and placement.widest() != placement
        self._narrowed: list[Tensor] = []
        with torch.no_grad():
            conversion = self._guarded_call(example) if guards else self._first_call(example)
            captured = [tensor for each in self.captured.modules for tensor in tensors_of(each)]
            self.foreign = self._narrowed + conversion.foreign + captured
            try:
                is_same = _are_equal(self(example.clone()), self.example_output)
            except Exception:  # It ran under conversion, so it needs that.
                is_same = False
        # A compiled loop has the converted tensors built in, so its second call proves nothing.
        hidden = bool(self._freezables) and conversion.has_moved
        self.convert = conversion.saw_inference or hidden or not is_same

    def __call__(self, inputs: Tensor) -> Output:
        if not (
            self.convert or self.masks_derivatives or self.is_recurrent or self.captured.modules
        ):
            return self._function(inputs)
        return self.running(self._function)(inputs)

    def running(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap `function`, a part of the module, to run with the same copies and conversions."""

        def call(*arguments: Tensor) -> Any:
            with self.captured.substituted(), ExitStack() as modes:
                if self.masks_derivatives:
                    modes.enter_context(FiniteDerivatives())
                if self.convert:
                    modes.enter_context(Conversion(self.placement, self.keeps_float64))
                if self.is_recurrent:
                    modes.enter_context(without_fused_recurrence())
                return function(*arguments)

        return call

    def cover_custom_backward(self, example: Tensor) -> None:
        """If it has a `backward` of its own, give that the copies and conversions too."""
        if self.convert or self.captured.modules:
            inputs = example.clone().requires_grad_()
            with suppress(Exception):  # The probe explains a failure.
                if custom_nodes(self(inputs), inputs):
                    self._function = with_backward_through(self.running, self._function)

    def repair_in_place(self, example: Tensor) -> None:
        """Run in-place operations out of place, if they overwrite what autograd needs.

        A model that was trained can still have such steps after its last layer.
        """

        def overwrites() -> bool:
            inputs = example.clone().requires_grad_()
            try:
                outputs = [x.real.sum() for x in tree_leaves(self(inputs)) if x.requires_grad]
                torch.autograd.grad(outputs, inputs)
            except Exception as error:  # Any other failure is the probe's to explain.
                return "inplace operation" in str(error) or self._function is not plain
            return False

        plain = self._function
        self._is_repaired = overwrites()
        if self._is_repaired and not self.recomputes:
            self._function = torch.func.functionalize(self.module)
            if overwrites():  # `functionalize` does not reach into a `vmap`.
                self._function = partial(_saving_copies, self.module)

    def segments(self, example: Tensor) -> list[tuple[Segment, Tensor]]:
        """The parts that the model passes to `run_segment`, each with its input for `example`."""
        found = []

        def note(segment: Segment, state: Tensor) -> Tensor:
            found.append((self.running(segment), state))
            with segments_run_by(None):
                return segment(state)

        with torch.no_grad(), segments_run_by(note):
            self(example)
        return found

    def recompute_segments(self) -> None:
        """From now on, a backward pass recomputes the activations within each segment."""

        def again(segment: Segment) -> Segment:
            return self.running(torch.func.functionalize(segment) if self._is_repaired else segment)

        plain, runner = self._function, recomputing(again)

        def call(inputs: Tensor) -> Output:
            with segments_run_by(runner):
                return plain(inputs)

        self._function, self.recomputes = call, True

    def mask_derivatives(self, is_on: bool = True) -> None:
        """From now on, keep the NaN of an unused branch out of the derivatives; or stop that."""
        self.masks_derivatives = is_on
        self._freeze()

    def _freeze(self) -> None:
        for part in self._freezables:
            part.freeze(self.running)

    def _guarded_call(self, example: Tensor) -> Conversion:
        """The first call, with guards on. They cost time, so those that meet no check go off."""
        guards = self.guards
        for guard in guards:
            guard.is_active = True
        try:
            conversion = self._first_call(example)
        except Exception:  # A check inside the model's own `vmap` cannot be collected.
            if not any(guard.has_checks for guard in guards):
                raise
            for guard in guards:
                guard.is_active = False
            return self._first_call(example)
        for guard in guards:
            guard.is_active = guard.has_checks
        return conversion

    def _first_call(self, example: Tensor) -> Conversion:
        """Call until all captured modules are found: one in the wrong dtype hides later ones."""
        for _ in range(MAX_SEARCHES):
            found: list[nn.Module] = []
            succeeded = False
            try:
                with self.captured.search(found):
                    conversion = self._converted_call(example)
                    succeeded = True
            except Exception:
                if not found:
                    raise
            if not found:
                return conversion
            for module in found:
                self.captured.add(module, self.placement)
            if succeeded:
                break
        return self._converted_call(example)

    def _converted_call(self, example: Tensor) -> Conversion:
        """Call the module under `Conversion`, and again if that overrode a cast to float64."""
        self._freeze()
        conversion = Conversion(self.placement, self.keeps_float64)
        try:
            with self.captured.substituted(), conversion, PlainRecurrence() as recurrence:
                self.example_output = self.module(example.clone())
            modules = self.module, *self.captured.modules
            self.is_recurrent = recurrence.was_needed or any(map(has_scripted_recurrence, modules))
        except Exception:
            if not self._has_narrowed(conversion):
                raise
        if not self._has_narrowed(conversion):
            return conversion
        if self.placement.widest() == self.placement:
            raise ModelError(
                f"The model asks for float64, which the device {self.placement.device} does not "
                "have. Run it on the CPU, or remove its casts to float64."
            )
        self.keeps_float64 = True
        self._narrowed = conversion.foreign
        return self._converted_call(example)

    def _has_narrowed(self, conversion: Conversion) -> bool:
        is_narrow = self.placement.dtype != torch.float64 and not self.keeps_float64
        return is_narrow and conversion.asks_for_float64


def _are_equal(a: Any, b: Any) -> bool:
    if isinstance(a, dict):
        return all(_are_equal(a[key], b[key]) for key in a)
    if isinstance(a, Tensor):
        return a.dtype == b.dtype and torch.equal(a.nan_to_num(), b.nan_to_num())
    return True


def _saving_copies(function: Callable[[Tensor], Output], inputs: Tensor) -> Output:
    """Call `function`, with autograd saving copies of what a later write might overwrite."""
    with torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach().clone(), lambda x: x):
        return function(inputs)
