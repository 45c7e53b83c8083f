"""Condition generative models and simulators on observations: describe, condition, sample.

The names below are the whole public interface. Submodules that they do not list are internal.
"""

from dgm_infer import constraints, operators
from dgm_infer.errors import ConvergenceWarning, FitWarning, ModelError
from dgm_infer.generators.base import Generator
from dgm_infer.generators.decoder import Decoder
from dgm_infer.generators.simulator import Simulator
from dgm_infer.generators.stepped.diffusion import Diffusion
from dgm_infer.generators.stepped.flow import Flow
from dgm_infer.inference.check import check
from dgm_infer.inference.evidence import Evidence, evidence
from dgm_infer.inference.sample import sample
from dgm_infer.models.pretrained import pretrained
from dgm_infer.plotting import plot
from dgm_infer.pose.inference import infer_pose
from dgm_infer.pose.pose import Pose
from dgm_infer.results.result import Result, load
from dgm_infer.samplers.constrained.samplers import (
    ConstrainedHMC,
    ConstrainedLangevin,
    ConstrainedMetropolis,
)
from dgm_infer.samplers.gradient_free import (
    Blocks,
    EllipticalSlice,
    Independence,
    LinearSlice,
    PseudoMarginal,
    RandomWalk,
)
from dgm_infer.samplers.hmc import HMC
from dgm_infer.samplers.likelihood_free.samplers import HamiltonianABC, SyntheticMCMC
from dgm_infer.samplers.rejection import ABCImportance, ABCRejection
from dgm_infer.samplers.tempering.samplers import (
    AIS,
    GibbsTempering,
    SimulatedTempering,
    TemperedHMC,
)
from dgm_infer.sde.model import ODE, SDE
from dgm_infer.targets.black_box.black_box import BlackBox
from dgm_infer.targets.conditioned.condition import condition
from dgm_infer.targets.density.density import Density

__version__ = "0.1.0"
__all__ = [
    "AIS",
    "HMC",
    "ODE",
    "SDE",
    "ABCImportance",
    "ABCRejection",
    "BlackBox",
    "Blocks",
    "ConstrainedHMC",
    "ConstrainedLangevin",
    "ConstrainedMetropolis",
    "ConvergenceWarning",
    "Decoder",
    "Density",
    "Diffusion",
    "EllipticalSlice",
    "Evidence",
    "FitWarning",
    "Flow",
    "Generator",
    "GibbsTempering",
    "HamiltonianABC",
    "Independence",
    "LinearSlice",
    "ModelError",
    "Pose",
    "PseudoMarginal",
    "RandomWalk",
    "Result",
    "SimulatedTempering",
    "Simulator",
    "SyntheticMCMC",
    "TemperedHMC",
    "check",
    "condition",
    "constraints",
    "evidence",
    "infer_pose",
    "load",
    "operators",
    "plot",
    "pretrained",
    "sample",
]
