"""A generator together with what was observed of one of its outputs."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from dgm_infer.generators.base import Generator, copy_at_home
from dgm_infer.generators.copies.placement import Placement
from dgm_infer.targets.conditioned.predictor import Predictor
from dgm_infer.targets.conditioned.target import ConditionedTarget
from dgm_infer.targets.observation import Observation
from dgm_infer.targets.problem import Capability, Metadata, Problem, TargetOptions, refusals_except
from dgm_infer.targets.solved.target import SolvedTarget, may_fix_the_noise

Likelihood = str | Callable[..., Tensor]


@dataclass(frozen=True, eq=False, repr=False)
class Conditioned(Problem):
    """Problems for `sample`. They refer to the generator, whose weights are read at sampling."""

    predictor: Predictor
    observations: dict[int, Observation]  # By index in the batch. A lone problem is number 0.
    refused: dict[int, str]  # The rest of the batch, with the reasons.
    batch: bool
    likelihood: Likelihood
    outputs: tuple[str, ...]  # Variables that are observed or go with the observed one.
    hints: tuple[Tensor, ...]  # Give their device and dtype to a model without weights.
    has_distributions: bool = False  # Whether any of the generator's outputs is a distribution.

    @property
    def generator(self) -> Generator:
        return self.predictor.generator

    @property
    def count(self) -> int:
        """The number of problems."""
        return len(self.observations) + len(self.refused)

    @property
    def metadata(self) -> Metadata:
        return Metadata(
            self.predictor.output,
            self.outputs,
            self.observations,
            self.refused,
            is_measured=self.predictor.operator is not None,
            logits=self.likelihood == "bernoulli",
            batch=self.batch,
            problems=self.count,
            times=self.generator._times(),
            is_complex=any(self.predictor.sides),
        )

    def refusals(self) -> dict[Capability, str]:
        refusals = refusals_except(Capability.PATH_BLOCKS | Capability.CONSTRAINT)
        if self.likelihood == "ball":
            message = "A ball has no gradient. Use `Blocks()`, or the Gaussian kernel."
            refusals[Capability.GRADIENT] = message
        if self.likelihood != "gaussian":
            message = "ConstrainedHMC needs Gaussian or zero noise. Use `HMC()`."
            refusals[Capability.CONSTRAINT] = message
        if not callable(self.likelihood) and not self.predictor.adds_energy:
            del refusals[Capability.LIKELIHOOD_BOUND]
        if any(each.exact_count for each in self.observations.values()):
            refusals[Capability.EVIDENCE] = (
                "Evidence needs positive noise. With none, the posterior lies on a manifold to "
                "which the base gives no mass, so no bridge joins them. Pass a small `noise` to "
                "`condition`: the evidence tends to the model's density at the data as that "
                "shrinks."
            )
        return refusals

    def target(self, options: TargetOptions) -> ConditionedTarget:
        return self.generator._target(self, options) or ConditionedTarget.of(self, options)

    def reduced_target(self, options: TargetOptions) -> SolvedTarget | None:
        if options.needs not in (None, Capability.GRADIENT) or not may_fix_the_noise(self):
            return None
        return SolvedTarget.of(self.target(options._replace(needs=None)).in_widest_precision())

    def home(self) -> Placement:
        """The model's device and dtype."""
        return copy_at_home(self.generator, *self.hints).placement

    def __repr__(self) -> str:
        parts = self.metadata.each_part
        sizes = [sum(len(each.known[k].rows) for each in parts) for k in self.observations]
        values = " to ".join(map(str, sorted({min(sizes), max(sizes)})))
        batch = f" in each of {self.count} problems" if self.batch else ""
        return (
            f"<{type(self.generator).__name__} with {self.generator.input_dim} inputs, "
            f"conditioned on {values} values{batch}>"
        )
