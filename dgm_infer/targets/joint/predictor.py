"""From a generator's inputs to the predictions of several outputs, and to their other terms."""

import torch
from torch import Tensor, nn

from dgm_infer.generators.base import Generator, Variables
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import Placement, working_copy
from dgm_infer.generators.readings import Data, LogDensities, read_as
from dgm_infer.targets.conditioned.likelihood import violations_in
from dgm_infer.targets.conditioned.predictor import Predictor
from dgm_infer.targets.joint.terms import Term


class JointPredictor(Predictor):
    """Joins the `mean` and `scale` of the `gaussian` parts, and adds the `energy` of the `terms`.

    With terms, `mean` has one more entry, of no weight, which follows their energy. So a probe that
    watches the predictions also sees whether the terms are NaN, random or coupled.

    Args:
        names: The observed outputs.
        table: The pairs of all the terms for one problem, `(n, 2)`. A call may instead give each
            chain its own, flattened after its inputs.
        with_gaps: As for `LogDensities`.
    """

    table: Tensor

    def __init__(
        self,
        generator: Generator,
        names: list[str],
        gaussian: list[Predictor],
        terms: list[Term],
        table: Tensor,
        with_gaps: set[str],
    ) -> None:
        count = sum(len(each.rows) for each in gaussian) + bool(terms)
        noise_name = next((each.noise_name for each in gaussian if each.noise_name), None)
        super().__init__(generator, names[0], None, noise_name, torch.Size([count]))
        self.gaussian, self.terms = nn.ModuleList(gaussian), nn.ModuleList(terms)
        self.register_buffer("table", table)
        self._names, self._with_gaps = names, with_gaps

    @property
    def observed_names(self) -> list[str]:
        return self._names

    @property
    def adds_energy(self) -> bool:
        return super().adds_energy or bool(self.terms)

    def forward(self, inputs: Tensor) -> Variables:
        size, table = self.generator.input_dim, self.table
        if has_own := inputs.shape[1] > size:
            inputs, table = inputs[:, :size], inputs[:, size:].detach().unflatten(1, (-1, 2))
        terms: list[Term] = list(self.terms)  # type: ignore[arg-type]
        rows = table.split([each.shape.numel() for each in terms], dim=-2) if terms else []
        pairs = [
            x.reshape(*x.shape[:-2], *each.shape, 2) for each, x in zip(terms, rows, strict=True)
        ]
        data: Data = {}
        for each, own in zip(terms, pairs, strict=True):
            data |= each.for_reading(own)
        shared, own_data = ({}, data) if has_own else (data, {})
        with read_as(LogDensities(shared, own_data, self._with_gaps)):
            variables = self.generator(inputs)
        parts = self._gaussian_parts(variables, inputs)
        found = {}
        if terms:
            log_densities = torch.cat(
                [f(variables, inputs, x) for f, x in zip(terms, pairs, strict=True)], dim=1
            )
            found = {"energy": -log_densities.sum(1), "violations": violations_in(log_densities)}
            energy = found["energy"].detach()[:, None].clamp(-1e30, 1e30)
            parts.append({"mean": energy.sign() * energy.abs().log1p()})
        mean = torch.cat([each["mean"] for each in parts], dim=1)
        if self.noise_name is not None:
            scales = [each.get("scale", torch.ones_like(each["mean"])) for each in parts]
            found["scale"] = torch.cat(scales, dim=1)
        return {"mean": mean, "output": mean} | found

    def from_variables(self, variables: Variables, inputs: Tensor) -> Variables:
        """The `mean` of the Gaussian parts alone."""
        return {"mean": torch.cat([x["mean"] for x in self._gaussian_parts(variables, inputs)], 1)}

    def _gaussian_parts(self, variables: Variables, inputs: Tensor) -> list[Variables]:
        return [each.from_variables(variables, inputs) for each in self.gaussian]  # type: ignore[operator]

    def _working_copy(self, placement: Placement, copied: Placed[Variables] | None) -> Predictor:
        return working_copy(self, placement)
