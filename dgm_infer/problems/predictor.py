"""From a generator's inputs to its predictions of the known entries."""

from collections.abc import Callable

from torch import Tensor, nn
from torch.func import vmap

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, place, probe_inputs
from dgm_infer.generators.decoder import Decoder, as_module
from dgm_infer.generators.placement import Placed, Placement, working_copy
from dgm_infer.generators.pruning import pruned
from dgm_infer.problems.observation import Observation, same_layout, spread_over


class Predictor(nn.Module):
    """Inputs `(chain, d)` to `mean` `(chain, m)` and, where noise is a variable, its `scale`."""

    rows: Tensor

    def __init__(
        self,
        generator: Generator,
        output: str,
        operator: Callable[[Tensor], Tensor] | None,
        noise_name: str | None,
        observation: Observation,
    ) -> None:
        super().__init__()
        self.generator, self.output, self.noise_name = generator, output, noise_name
        self.operator = None if operator is None else as_module(operator)
        self.operator_takes_batch = False
        self.output_size = 0  # Before the operator and the mask. `check` measures it.
        self.shape = observation.data.shape
        self.register_buffer("rows", observation.rows)

    def forward(self, inputs: Tensor) -> dict[str, Tensor]:
        variables = self.generator(inputs)
        mean = self._measure(variables[self.output]).reshape(len(inputs), -1)
        if len(self.rows) < mean.shape[1]:
            mean = mean.index_select(1, self.rows)
        if self.noise_name is None:
            return {"mean": mean}
        scale = vmap(lambda one: spread_over("noise", one, self.shape))(variables[self.noise_name])
        return {"mean": mean, "scale": scale.index_select(1, self.rows)}

    def _measure(self, outputs: Tensor) -> Tensor:
        if self.operator is None:
            return outputs
        return vmap(self.operator)(outputs[:, None] if self.operator_takes_batch else outputs)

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
        outputs, findings = variables[self.output], []
        self.output_size = outputs[0].numel()
        for takes_batch in (False, True):
            self.operator_takes_batch = trial.operator_takes_batch = takes_batch
            try:
                shape = Placed(trial._measure, placement, outputs).example_output.shape[1:]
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
        raise ModelError(
            f"`observed` has shape {tuple(self.shape)}, but {source} {findings[0]}. "
            f"Give `observed` the shape of what is measured, or {remedy}."
        )

    def placed(self, placement: Placement) -> Placed[dict[str, Tensor]]:
        """A working copy at `placement` that skips unobserved outputs where it can."""
        working = working_copy(self, placement)
        generator = working.generator
        example = probe_inputs(8, generator.input_dim, placement)
        plain = self.operator is None and self.noise_name is None and self.output == "x"
        if plain and type(generator) is Decoder and len(self.rows) < self.shape.numel():
            latents = example.reshape(-1, *generator.latent_shape)
            if (short := pruned(generator.module, working.rows, latents)) is not None:
                generator.module = short
        return Placed(working, placement, example)
