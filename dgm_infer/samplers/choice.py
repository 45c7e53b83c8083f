"""The sampler that runs when the user names none."""

from dgm_infer.samplers.base import Sampler
from dgm_infer.samplers.constrained.samplers import ConstrainedHMC, ConstrainedMetropolis
from dgm_infer.samplers.gradient_free import Blocks, RandomWalk
from dgm_infer.samplers.hmc import HMC
from dgm_infer.samplers.likelihood_free.samplers import HamiltonianABC
from dgm_infer.targets.problem import Capability


def default_sampler(offered: Capability) -> Sampler:
    """The fastest sampler that needs no more than the capabilities `offered` by a target."""
    if Capability.SIMULATIONS in offered:
        return HamiltonianABC()
    if Capability.CONSTRAINT in offered:
        return ConstrainedHMC() if Capability.GRADIENT in offered else ConstrainedMetropolis()
    if Capability.GRADIENT in offered:
        return HMC()
    return Blocks() if Capability.PRIOR in offered else RandomWalk()
