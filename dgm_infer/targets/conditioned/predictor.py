"""From a generator's inputs to its predictions of the known entries."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.func import vmap

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, Variables, place, probe_inputs
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import (
    CPU,
    Module,
    Placement,
    tensors_of,
    with_submodule,
    working_copy,
)
from dgm_infer.generators.decoder import Decoder, Function, as_module
from dgm_infer.generators.noise import WithNoise
from dgm_infer.generators.pruning import pruned
from dgm_infer.targets.conditioned.likelihood import ComplexSides
from dgm_infer.targets.observation import same_layout, spread_over


class Predictor(nn.Module):
    """Inputs `(chain, d)` to `mean` `(chain, m)` and, where noise is a variable, its `scale`.

    `output` is what they were measured from. The `m` entries are the flat `rows` of an observation
    of `shape` that any problem knows. Where `sides` has a complex one, each value of the
    observation is two entries: its real and its imaginary part.
    """

    rows: Tensor

    def __init__(
        self,
        generator: Generator,
        output: str,
        operator: Callable[[Tensor], Tensor] | None,
        noise_name: str | None,
        shape: torch.Size,
    ) -> None:
        super().__init__()
        self.generator, self.output, self.noise_name = generator, output, noise_name
        self.operator = None if operator is None else as_module(operator)
        self.operator_takes_batch = False
        self.output_size = 0  # Before the operator and the mask. `check` measures it.
        self.shape, self.sides = shape, ComplexSides()
        self.register_buffer("rows", torch.arange(shape.numel(), device=CPU))

    @property
    def observed_names(self) -> list[str]:
        """The variables of which something was observed."""
        return [self.output]

    @property
    def adds_energy(self) -> bool:
        """Whether a Gaussian likelihood has a varying term beside its squared residuals."""
        return self.noise_name is not None

    def forward(self, inputs: Tensor) -> dict[str, Tensor]:
        return self.from_variables(self.generator(inputs), inputs)

    def from_variables(self, variables: Variables, inputs: Tensor) -> dict[str, Tensor]:
        """The predictions from the generator's `variables` at `inputs`."""
        output = _as_floats(variables[self.output], inputs.dtype)
        mean = self._measure(output).reshape(len(inputs), -1)
        if any(self.sides):
            imaginary = mean.imag if mean.is_complex() else torch.zeros_like(mean)
            mean = torch.stack([mean.real, imaginary], dim=-1).flatten(1)
        elif mean.is_complex():  # `check` found it real but for rounding.
            mean = mean.real
        mean = mean.to(inputs.dtype)
        if len(self.rows) < mean.shape[1]:
            mean = mean.index_select(1, self.rows)
        if self.noise_name is None:
            return {"mean": mean, "output": output}
        noise = variables[self.noise_name].to(inputs.dtype)
        if noise.numel() == len(inputs):
            return {"mean": mean, "output": output, "scale": noise.reshape(-1, 1).expand_as(mean)}
        scale = vmap(lambda one: spread_over("noise", one, self.shape))(noise)
        if any(self.sides):
            scale = scale.repeat_interleave(2, dim=1)
        return {"mean": mean, "output": output, "scale": scale.index_select(1, self.rows)}

    def _measure(self, outputs: Tensor) -> Tensor:
        if self.operator is None:
            return outputs
        return vmap(self.operator)(outputs[:, None] if self.operator_takes_batch else outputs)

    def check(self, copied: Placed[Variables]) -> Tensor:
        """Refuse unknown names and wrong shapes, and find which shape the operator takes.

        Returns what is measured in a few prior draws of the `copied` generator.
        """
        placement = copied.placement
        trial = self._working_copy(placement, copied)
        variables = place(trial.generator, placement).example_output
        for argument, name in (("output", self.output), ("noise", self.noise_name)):
            if name is not None and name not in variables:
                raise ModelError(
                    f"`{argument}` is {name!r}, but the model has no such variable. "
                    f"Choose from {', '.join(map(repr, variables))}."
                )
        if self.noise_name is not None:
            spread_over("noise", variables[self.noise_name][0], self.shape)
            if variables[self.noise_name].is_complex():
                raise ModelError(
                    f"The noise variable {self.noise_name!r} is complex. It is a standard "
                    "deviation: make it real and positive."
                )
        outputs = _as_floats(variables[self.output], placement.dtype)
        findings = []
        self.output_size = outputs[0].numel()
        for takes_batch in (False, True):
            self.operator_takes_batch = trial.operator_takes_batch = takes_batch
            try:
                measured = Placed[Tensor](
                    Function(trial._measure), placement, outputs
                ).example_output
            except ModelError:  # A ready operator, which takes one draw and says what is wrong.
                raise
            except Exception as error:
                findings.append(f"fails with {type(error).__name__}: {error}")
                continue
            if same_layout(measured.shape[1:], self.shape):
                return measured
            findings.append(f"has shape {tuple(measured.shape[1:])}")
        source, remedy = f"the model's {self.output!r}", "use `mask` or NaN for a part of it"
        if self.operator is not None:
            source = f"`operator` of {source}, one draw of shape {tuple(outputs.shape[1:])},"
            remedy = "correct the operator"
        elif sorted(self.shape) == sorted(outputs.shape[1:]):
            remedy = "reorder its axes: pictures load with the channel last"
        elif self.shape and same_layout(self.shape[1:], outputs.shape[1:]):
            remedy = (
                "if its leading axis lists repeated measurements of one draw, `expand` the output "
                f"to that shape in the model, as in `mean.expand{tuple(self.shape)}`. Only if each "
                "should have a posterior of its own, pass `batch=True`"
            ).replace(",)", ")")
        raise ModelError(
            f"`observed` has shape {tuple(self.shape)}, but {source} {findings[0]}. "
            f"Give `observed` the shape of what is measured, or {remedy}."
        )

    def compare_with(self, data: Tensor, measured: Tensor, must_match: bool) -> Tensor:
        """Set `sides` from `data` and some `measured` draws. Returns `data`, complex if either is.

        With `must_match`, refuses a pair of which only one has imaginary parts.
        """
        is_complex = measured.is_complex() and (data.is_complex() or _has_imaginary_part(measured))
        if data.is_complex() and not is_complex and not _has_imaginary_part(data):
            data = data.real.where(~data.isnan(), torch.nan)
        if must_match and is_complex and not data.is_complex():
            raise ModelError(
                "What is measured is complex, but `observed` is real. Say what was observed of it "
                "with an `operator` such as `torch.abs` or `torch.real`, or pass complex data."
            )
        if must_match and data.is_complex() and not is_complex:
            raise ModelError(
                "`observed` is complex, but what is measured is real. Pass the `operator` that "
                "made the data, such as `torch.fft.fft2`, or pass real data."
            )
        self.sides = ComplexSides(is_complex, data.is_complex())
        if not any(self.sides):
            return data
        self.rows = torch.arange(2 * self.shape.numel(), device=CPU)
        return data.to(torch.complex128)

    def _working_copy(self, placement: Placement, copied: Placed[Variables] | None) -> "Predictor":
        """A working copy at `placement`, around the `copied` generator if that can serve."""
        if copied is None or copied.placement != placement or _share(self.operator, self.generator):
            return working_copy(self, placement)
        generator = copied.module
        for guard in copied.guards:  # As in a new copy.
            guard.is_active = False
        if isinstance(self.generator, WithNoise) and not isinstance(generator, WithNoise):
            generator = _copy_around(self.generator, generator, placement)
        return _copy_around(self, generator, placement)

    def placed(
        self, placement: Placement, prunes: bool = True, copied: Placed[Variables] | None = None
    ) -> Placed[Variables]:
        """A working copy at `placement`. With `prunes` it may skip the unobserved outputs."""
        working = self._working_copy(placement, copied)
        decoder = working.generator
        plain = self.operator is None and self.output == "x"
        example = probe_inputs(3, decoder.input_dim, placement)
        if isinstance(decoder, WithNoise):
            decoder = decoder.generator
        elif self.noise_name is not None:
            plain = False
        try:
            whole = Placed[Variables](working, placement, example, guards=True)
        except ModelError:
            raise
        except Exception as error:
            raise ModelError(
                f"The model failed in {placement.dtype} on {placement.device} with "
                f"{type(error).__name__}: {error}\nIt ran when it was conditioned, so it may "
                "insist on its own precision or device. Leave `dtype` and `device` out."
            ) from error
        partial = prunes and not any(self.sides) and len(self.rows) < self.shape.numel()
        if plain and partial and type(decoder) is Decoder and not whole.captured.modules:
            latents = example[:, : decoder.input_dim].reshape(-1, *decoder.latent_shape)
            if (short := pruned(decoder.module, working.rows, latents)) is not None:
                decoder.module = short
                return Placed(working, placement, example)
        return whole


def _copy_around(wrapper: Module, generator: nn.Module, placement: Placement) -> Module:
    """A working copy of `wrapper` that holds `generator`, and does not copy its own."""
    duplicate = working_copy(with_submodule(wrapper, "generator", nn.Identity()), placement)
    return with_submodule(duplicate, "generator", generator)


def _share(first: nn.Module | None, second: nn.Module) -> bool:
    """Whether two modules have a part or a tensor in common, and so must be copied together."""
    parts = set() if first is None else {*first.modules(), *tensors_of(first)}
    return not parts.isdisjoint([*second.modules(), *tensors_of(second)])


def _as_floats(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Counts and booleans in `dtype`. Real and complex numbers stay as they are."""
    return values if values.is_floating_point() or values.is_complex() else values.to(dtype)


def _has_imaginary_part(values: Tensor) -> bool:
    """Whether complex `values` are further from real than rounding in float32 would leave them."""
    real, imaginary = (part.nan_to_num(0.0, 0.0, 0.0).abs() for part in (values.real, values.imag))
    return bool((imaginary > 1e-5 * (real + real.mean())).any())
