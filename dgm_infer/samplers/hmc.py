"""Hamiltonian Monte Carlo in the input space, and the settings that constrained HMC shares."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from dgm_infer.adaptation.force import ForceAdapter
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.errors import one_of, whole_number
from dgm_infer.funnels.moves import FunnelMoves
from dgm_infer.mcmc.force import ForceKernel
from dgm_infer.mcmc.hamiltonian_state import Trajectory
from dgm_infer.modes.jumps import ModeJumps, start_among_modes
from dgm_infer.modes.redraws import PriorRedraws
from dgm_infer.modes.survey import is_affordable
from dgm_infer.samplers.base import Defaults, Sampler, positive_or_none
from dgm_infer.smc.start import StartOptions, start_with_gradients
from dgm_infer.targets.base import Start, Target
from dgm_infer.targets.problem import Capability, Metadata

SHORT_WARM_UP_WORK = 2**19  # The `Cost.work` from which warm-up would be much of the wait.


@dataclass(frozen=True, kw_only=True)
class Hamiltonian(Sampler):
    """Settings that both Hamiltonian samplers have. `None` means tuned in warm-up."""

    step_size: float | None = None
    steps: int | None = None
    trajectory: str = "jittered"

    weighs_modes: ClassVar[bool] = True
    advice_on_divergences: ClassVar[str] = (
        "Try a smaller `step_size`, or write a hierarchical model in its non-centred form."
    )

    def __post_init__(self) -> None:
        one_of("trajectory", self.trajectory, ("jittered", "nuts"))
        positive_or_none("step_size", self.step_size)
        if self.steps is not None:
            whole_number("steps", self.steps, 1)

    @property
    def trajectory_settings(self) -> Trajectory:
        return Trajectory(self.trajectory, self.step_size, self.steps)


@dataclass(frozen=True, kw_only=True)
class HMC(Hamiltonian):
    """Hamiltonian Monte Carlo on a model's inputs, or on a `Density` without a constraint.

    It needs a gradient. Observations must have positive noise, unless they determine a simulator's
    noise inputs, in which case it samples the parameters alone. On a simulator with a Gaussian
    likelihood this is ABC-HMC, and the noise is the tolerance ε. Warm-up tunes the metric.

    Args:
        step_size: The largest leapfrog step, in units of the tuned metric. For each trajectory,
            each chain draws a step size below it. By default it is tuned.
        steps: The most leapfrog steps in a trajectory. By default it is tuned, or for NUTS is 1023.
        trajectory: `"jittered"`, in which all chains take the same number of steps, between half
            and all of `steps`; or `"nuts"`, the No-U-Turn sampler, in which each chain goes on
            until it turns back.
    """

    typical_steps: ClassVar[tuple[int, int]] = (2, 50)

    @property
    def needs(self) -> Capability:
        return Capability.GRADIENT

    def defaults(self, target: Target) -> Defaults:
        warmup = 50 if target.cost.work >= SHORT_WARM_UP_WORK else 70
        if target.usual_run is not None:
            chains, draws = target.usual_run
            return Defaults((chains, chains, chains, min(chains, 32)), warmup, draws)
        return Defaults((128, 256, 32, 8), warmup, 500)

    def build(self, target: Target) -> ForceKernel:
        kernel = ForceKernel(target, self.trajectory_settings, "hmc")
        kernel.refinements = PriorRedraws(target), ModeJumps(), FunnelMoves(is_affordable)
        return kernel

    def start(self, kernel: Any, options: StartOptions, rng: torch.Generator) -> Start:
        if options.init is not None:
            return super().start(kernel, options, rng)
        start = start_with_gradients(kernel.target, options, rng, start_among_modes)
        return start.survivors(len(kernel.target.indices))

    def adapter(self, kernel: ForceKernel, ranks: ProcessGroup) -> ForceAdapter:
        return ForceAdapter(kernel, ranks)

    def advice_on_mixing(self, metadata: Metadata) -> str:
        return " If the noise is tiny, try `ConstrainedHMC()`." if metadata.known else ""
