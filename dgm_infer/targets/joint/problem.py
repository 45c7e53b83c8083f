"""A generator together with a likelihood of several parts."""

from dataclasses import dataclass

from torch import Tensor

from dgm_infer.targets.conditioned.problem import Conditioned
from dgm_infer.targets.conditioned.target import ConditionedTarget
from dgm_infer.targets.joint.target import JointTarget
from dgm_infer.targets.problem import Metadata, TargetOptions


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Joint(Conditioned):
    """Its `observations` are of the entries that a `JointPredictor` gives."""

    pairs: dict[int, Tensor]  # Each problem's data for the predictor's terms, `(n, 2)`.
    given: Metadata  # The data as the user gave them.
    caveat: str = ""  # As for `Target`.

    @property
    def metadata(self) -> Metadata:
        return self.given._replace(refused=self.refused)

    def target(self, options: TargetOptions) -> ConditionedTarget:
        return JointTarget.of(self, options)


@dataclass(frozen=True, eq=False, repr=False)
class Named(Conditioned):
    """One output that was given in a dict, and so comes back in one."""

    @property
    def metadata(self) -> Metadata:
        own = super().metadata
        return own._replace(parts={own.output: own})
