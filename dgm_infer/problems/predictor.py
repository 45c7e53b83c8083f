"""From a generator's inputs to its predictions of the known entries."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.func import vmap

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, place, probe_inputs
from dgm_infer.generators.decoder import Decoder, Function, as_module
from dgm_infer.generators.noise import WithNoise
from dgm_infer.generators.placed import Placed
from dgm_infer.generators.placement import CPU, Placement, working_copy
from dgm_infer.generators.pruning import pruned
from dgm_infer.problems.observation import same_layout, spread_over
from dgm_infer.problems.reach import Reach

MANY_OUTPUTS = 4096


class Predictor(nn.Module):
    """Inputs `(chain, d)` to `mean` `(chain, m)` and, where noise is a variable, its `scale`.

    `output` is what they were measured from. The `m` entries are the flat `rows` of an observation
    of `shape` that any problem knows.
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
        self.shape = shape
        self.register_buffer("rows", torch.arange(shape.numel(), device=CPU))

    def forward(self, inputs: Tensor) -> dict[str, Tensor]:
        variables = self.generator(inputs)
        output = variables[self.output].to(inputs.dtype)  # It may be a count.
        mean = self._measure(output).reshape(len(inputs), -1).to(inputs.dtype)
        if len(self.rows) < mean.shape[1]:
            mean = mean.index_select(1, self.rows)
        if self.noise_name is None:
            return {"mean": mean, "output": output}
        noise = variables[self.noise_name]
        if noise.numel() == len(inputs):
            return {"mean": mean, "output": output, "scale": noise.reshape(-1, 1).expand_as(mean)}
        scale = vmap(lambda one: spread_over("noise", one, self.shape))(noise)
        return {"mean": mean, "output": output, "scale": scale.index_select(1, self.rows)}

    def _measure(self, outputs: Tensor) -> Tensor:
        if self.operator is None:
            return outputs
        return vmap(self.operator)(outputs[:, None] if self.operator_takes_batch else outputs)

    def _measured(self, placement: Placement, outputs: Tensor) -> Tensor:
        return Placed[Tensor](Function(self._measure), placement, outputs).example_output

    def check(self, placement: Placement) -> None:
        """Refuse unknown names and wrong shapes, and find which shape the operator takes."""
        trial = working_copy(self, placement)
        variables = place(trial.generator, placement).example_output
        for argument, name in (("output", self.output), ("noise", self.noise_name)):
            if name is not None and name not in variables:
                raise ModelError(
                    f"`{argument}` is {name!r}, but the model has no such variable. "
                    f"Choose from {', '.join(map(repr, variables))}."
                )
        if self.noise_name is not None:
            spread_over("noise", variables[self.noise_name][0], self.shape)
        outputs, findings = variables[self.output].to(placement.dtype), []
        self.output_size = outputs[0].numel()
        for takes_batch in (False, True):
            self.operator_takes_batch = trial.operator_takes_batch = takes_batch
            try:
                shape = trial._measured(placement, outputs).shape[1:]
            except ModelError:  # A ready operator, which takes one draw and says what is wrong.
                raise
            except Exception as error:
                findings.append(f"fails with {type(error).__name__}: {error}")
                continue
            if same_layout(shape, self.shape):
                return
            findings.append(f"has shape {tuple(shape)}")
        source, remedy = f"the model's {self.output!r}", "use `mask` or NaN for a part of it"
        if self.operator is not None:
            source = f"`operator` of {source}, one draw of shape {tuple(outputs.shape[1:])},"
            remedy = "correct the operator"
        elif sorted(self.shape) == sorted(outputs.shape[1:]):
            remedy = "reorder its axes: pictures load with the channel last"
        elif self.shape and same_layout(self.shape[1:], outputs.shape[1:]):
            remedy = "pass `batch=True` if its leading axis lists separate observations"
        raise ModelError(
            f"`observed` has shape {tuple(self.shape)}, but {source} {findings[0]}. "
            f"Give `observed` the shape of what is measured, or {remedy}."
        )

    def reach(self, placement: Placement) -> Reach:
        """The range of what is measured."""
        count, rows = (128, 128) if self.output_size <= MANY_OUTPUTS else (8, 2)
        predict = self.placed(placement)
        inputs = probe_inputs(count, self.generator.input_dim, placement)
        return Reach.of(lambda chunk: predict(chunk)["mean"], inputs, rows)

    def placed(self, placement: Placement) -> Placed[dict[str, Tensor]]:
        """A working copy at `placement` that skips unobserved outputs where it can."""
        working = working_copy(self, placement)
        decoder, plain = working.generator, self.operator is None and self.output == "x"
        example = probe_inputs(3, decoder.input_dim, placement)
        if isinstance(decoder, WithNoise):
            decoder = decoder.generator
        elif self.noise_name is not None:
            plain = False
        whole = Placed[dict[str, Tensor]](working, placement, example)
        partial = len(self.rows) < self.shape.numel()
        if plain and partial and type(decoder) is Decoder and not whole.stand_ins.modules:
            latents = example[:, : decoder.input_dim].reshape(-1, *decoder.latent_shape)
            if (short := pruned(decoder.module, working.rows, latents)) is not None:
                decoder.module = short
                return Placed(working, placement, example)
        return whole
