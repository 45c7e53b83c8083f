"""What probing found in a conditioned generator, in words for the user."""

from dgm_infer.probing.differentiation import describe_derivatives
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.problem import Capability


def describe(posterior: Posterior) -> dict[str, str]:
    """Lines for `check` to print, by their headings."""
    model = posterior.model
    notes = ["a frozen copy in eval mode"]
    if captured := model.captured.modules:
        notes.append(f"also of the {len(captured)} module(s) that it closes over")
    if model.convert:
        notes.append("with tensors and casts converted as it runs")
    if model.keeps_float64:
        notes.append("with its own float64 left as it is")
    if model.masks_derivatives:
        notes.append("with the NaN of unused branches kept out of its derivatives")
    if model.is_recurrent:
        notes.append("with its recurrent layers as plain products")
    device, dtype = posterior.placement
    lines = {
        "Model": f"{', '.join(notes)}; {str(dtype).removeprefix('torch.')} on {device}",
        "Probe": "finite, deterministic, and independent within a batch",
    }
    if posterior.crops and (passes := posterior.crops.serving(posterior.indices[:1]).passes):
        lines["Rewrites"] = f"{', '.join(passes)}; each agrees with the model"
    if posterior.gradient_free is not None:
        lines["No gradient"] = gradient_free_names(posterior)
    if posterior.example_inputs is not None and posterior.needs & Capability.DERIVATIVES:
        lines |= describe_derivatives(posterior)
    return lines


def gradient_free_names(posterior: Posterior) -> str:
    """The named inputs that have no gradient, as text such as `'a', 2 of 'b'`."""
    assert posterior.gradient_free is not None
    flags, blocks = posterior.gradient_free.tolist(), posterior.generator._blocks().items()
    found = {name: flags[x.start : x.stop] for name, x in blocks}
    return ", ".join(
        repr(name) if all(own) else f"{sum(own)} of {name!r}"
        for name, own in found.items()
        if any(own)
    )
