"""The limit on what a run may hold in memory."""

from dgm_infer.devices import total_memory
from dgm_infer.errors import ModelError
from dgm_infer.generators.cost import MAX_BYTES, as_size
from dgm_infer.targets.base import Target

REMEDIES = {
    "draws": "Use fewer chains or fewer draws, with `thin`; or keep only some `variables`.",
    "Jacobians": "Use fewer chains, or `HMC()` with positive noise.",
    "states": "Use fewer chains.",
    "the model": "Use a smaller model, or a device with more memory.",
}


def require_memory(target: Target, parts: dict[str, int]) -> None:
    """Refuse a run whose `parts`, in bytes, pass `MAX_BYTES`, or on a GPU most of its memory."""
    memory = total_memory(target.placement.device)
    limit = int(0.8 * memory) if memory else MAX_BYTES
    if (total := sum(parts.values())) > limit:
        largest = max(parts, key=parts.__getitem__)
        split = " Or split the batch." if target.metadata.batch else ""
        raise ModelError(
            f"The run would take about {as_size(total)}, past the limit of {as_size(limit)}, with "
            f"{as_size(parts[largest])} for {largest}. {REMEDIES.get(largest, '')}{split}"
        )
