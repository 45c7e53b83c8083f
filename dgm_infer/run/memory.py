"""What a run will hold in memory, and the limit on that."""

import torch

from dgm_infer.adaptation.metric import LARGEST_DENSE
from dgm_infer.errors import ModelError
from dgm_infer.generators.copies.placement import tensors_of
from dgm_infer.generators.cost import MAX_BYTES, as_size, working_memory
from dgm_infer.geometry.structure import Structure
from dgm_infer.probing.differentiation import PASS_BYTES
from dgm_infer.sde.anchored import sde_in
from dgm_infer.smc.abc import particle_count
from dgm_infer.targets.base import Target
from dgm_infer.targets.conditioned.posterior import Posterior

REMEDIES = {
    "draws": "Use fewer chains or fewer draws, with `thin`; or keep only some `variables`.",
    "Jacobians": "Use fewer chains, or `HMC()` with positive noise.",
    "states": "Use fewer chains.",
    "the model": "Use a smaller model, or a device with more memory.",
}


def jacobian_width(posterior: Posterior, structure: Structure | None) -> int:
    """How many numbers a geometry holds for each observation."""
    inputs, observed = posterior.input_dim, posterior.observed_count
    if structure is not None and structure.seeds is not None:
        return len(structure.seeds) + 2 * structure.rows.shape[1]
    return inputs if inputs < observed else inputs + 2 * (observed - posterior.exact_count)


def path_width(posterior: Posterior) -> int:
    """The same for an SDE in blocks, whose steps each hold a few matrices of the state's size."""
    sde = sde_in(posterior.problem.generator)
    assert sde is not None
    paths = sde._paths
    size, shocks = paths.sizes.state, paths.sizes.shocks
    numbers = paths.count * paths.substeps * size * (shocks + (size + paths.shared) // 4 + 1)
    return numbers // posterior.observed_count + 1


def estimate(posterior: Posterior, width: int, chains: int, draws: int) -> dict[str, int]:
    """Bytes for each part of a run, beyond what Python and the user's own model take.

    `width` is that of the Jacobians, or 0 for a sampler that takes none.
    """
    inputs, observed, cost = posterior.input_dim, posterior.observed_count, posterior.cost
    problems, size = len(posterior.indices), posterior.placement.dtype.itemsize
    particles = particle_count(posterior, chains)
    weights = sum(tensor.nbytes for tensor in tensors_of(posterior.model.module))
    one = (PASS_BYTES if width else 2) * cost.bytes
    at_once = problems * max(particles, chains * min(width, observed))
    chunk = max(one, min(one * at_once, working_memory(posterior.placement.device)))
    metric = inputs**2 if inputs <= LARGEST_DENSE else inputs
    parts = {
        "draws": 2 * problems * chains * draws * (inputs + 8) * size,
        "states": problems * (16 * particles * inputs + 8 * metric + 8 * observed) * size,
        "the model": 4 * weights + 2 * chunk,  # The allocator holds on to freed chunks.
    }
    if width:
        # Alive at once: the start and the end of a step, of a trajectory, and the solver's.
        parts["Jacobians"] = problems * chains * observed * (8 * width + 128) * size
    return parts


def estimate_plainly(posterior: Target, entries: int, chains: int, draws: int) -> dict[str, int]:
    """The same for a problem without a generator, whose geometry has `entries` for each chain."""
    inputs, size = posterior.input_dim, posterior.placement.dtype.itemsize
    return {
        "draws": 2 * chains * draws * (inputs + 8) * size,
        "states": 16 * chains * (inputs + entries) * size,
        "the model": 4 * posterior.cost.bytes * min(chains, posterior.chunk),
    }


def check_size(posterior: Posterior, width: int, chains: int, draws: int) -> None:
    """Refuse a run that would pass `MAX_BYTES`, or on a GPU most of its memory."""
    check_parts(posterior, estimate(posterior, width, chains, draws))


def check_parts(posterior: Target, parts: dict[str, int]) -> None:
    """The same, given an estimate."""
    limit, device = MAX_BYTES, posterior.placement.device
    if device.type == "cuda":
        limit = int(0.8 * torch.cuda.get_device_properties(device).total_memory)
    if (total := sum(parts.values())) > limit:
        largest = max(parts, key=parts.__getitem__)
        raise ModelError(
            f"The run would take about {as_size(total)}, past the limit of {as_size(limit)}, with "
            f"{as_size(parts[largest])} for {largest}. {REMEDIES[largest]}"
            + " Or split the batch."
            * posterior.metadata.batch
        )
