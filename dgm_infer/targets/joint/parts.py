"""Join what is known of each output into one problem."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor, nn

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Variables
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import CPU, Placement, with_submodule
from dgm_infer.generators.python.batching import batchings_in
from dgm_infer.generators.readings import DistributionShape
from dgm_infer.targets.conditioned.predictor import Predictor
from dgm_infer.targets.conditioned.problem import Conditioned
from dgm_infer.targets.joint.atoms import equality, find_atoms
from dgm_infer.targets.joint.predictor import JointPredictor
from dgm_infer.targets.joint.problem import Joint, Named
from dgm_infer.targets.joint.terms import (
    DistributionTerm,
    EntrywiseTerm,
    FunctionTerm,
    Term,
    bernoulli,
)
from dgm_infer.targets.observation import Observation
from dgm_infer.targets.problem import require_a_survivor

Observations = dict[int, Observation]
WITH_ATOMS = (
    "; the model gives some of the exact values with a positive chance, so they mark out a region"
)


def joined(
    parts: list[Conditioned],
    distributions: Mapping[str, DistributionShape],
    copied: Placed[Variables],
    is_dict: bool,
    may_have_atoms: bool,
) -> Conditioned:
    """The problem in which all `parts` hold. A lone part that needs no `Term` stays as it is.

    Args:
        distributions: The generator's outputs that are distributions.
        copied: A working copy of the generator.
        is_dict: Whether the user named the outputs in a dict.
    """
    first = parts[0]
    if len({each.count for each in parts}) > 1:
        counts = ", ".join(f"{x.predictor.output!r} has {x.count}" for x in parts)
        raise ModelError(f"Each output needs the same number of problems, but {counts}.")
    atoms = [
        find_atoms(x, copied) if may_have_atoms and x.likelihood == "gaussian" else {}
        for x in parts
    ]
    if len(parts) == 1 and not atoms[0] and not _needs_term(first, distributions):
        return Named(**vars(first)) if is_dict else first
    refused = {
        index: f"For the output {each.predictor.output!r}: {why}" if is_dict else why
        for each in reversed(parts)
        for index, why in (each.refused | _outside_support(each, distributions, copied)).items()
    }
    require_a_survivor(refused, first.count, first.batch)
    indices = [k for k in range(first.count) if k not in refused]
    gaussian: list[tuple[Predictor, Observations]] = []
    terms: list[tuple[Term, Observations]] = []
    for part, own_atoms in zip(parts, atoms, strict=True):
        _require_joinable(part)
        known = {k: part.observations[k] for k in indices}
        if (output := part.predictor.output) in distributions:
            terms.append((DistributionTerm(output, copied.example_output[output].shape[1:]), known))
        elif part.likelihood != "gaussian":
            terms.append((_term_for(part, known), known))
        elif own_atoms:
            masks = {k: own_atoms.get(k, known[k].rows < 0) for k in indices}
            equal = {k: _entries(known[k], masks[k]) for k in indices}
            terms.append((EntrywiseTerm(_measure(part, equal), equality), equal))
            rest = {k: _entries(known[k], ~masks[k]) for k in indices}
            gaussian.append((_measure(part, rest), rest))
        else:
            gaussian.append((_measure(part, known), known))
    gaussian = [(measure, known) for measure, known in gaussian if len(measure.rows)]
    none = torch.zeros(0, 2, dtype=torch.float64, device=CPU)
    pairs = {k: torch.cat([none, *(term.pairs(x[k]) for term, x in terms)]) for k in indices}
    predictor = JointPredictor(
        first.generator,
        [each.predictor.output for each in parts],
        [measure for measure, _ in gaussian],
        [term for term, _ in terms],
        pairs[indices[0]],
        {each.predictor.output for each in parts if _has_gaps(each)},
    )
    predictor.output_size = sum(each.predictor.output_size for each in parts)
    _try(predictor, copied.placement)
    outputs = tuple(dict.fromkeys(name for each in parts for name in each.outputs))
    named = {each.predictor.output: each.metadata for each in parts if is_dict}
    observations = {k: _concatenated(gaussian, k, bool(terms)) for k in indices}
    common = replace(
        first,
        predictor=predictor,
        observations=observations,
        refused=refused,
        likelihood="gaussian",
        outputs=outputs,
    )
    given = first.metadata._replace(outputs=outputs, parts=named)
    return Joint(**vars(common), pairs=pairs, given=given, caveat=WITH_ATOMS if any(atoms) else "")


def _needs_term(part: Conditioned, distributions: Mapping[str, DistributionShape]) -> bool:
    has_noise = (
        part.predictor.noise_name or next(iter(part.observations.values())).noise is not None
    )
    return part.predictor.output in distributions or bool(callable(part.likelihood) and has_noise)


def _require_joinable(part: Conditioned) -> None:
    name = part.predictor.output
    if any(part.predictor.sides):
        raise ModelError(
            f"{name!r} is complex. That is supported only if it is the one observed output, is "
            "a tensor, and has no `likelihood` function that takes `noise`. Pass "
            "`torch.view_as_real` as its `operator`, and apply that to its data."
        )
    if part.likelihood == "ball":
        raise ModelError(
            f"A ball is for a lone output, so {name!r} cannot have one. Join the outputs in the "
            "model with `torch.cat`, or use the Gaussian kernel."
        )


def _term_for(part: Conditioned, known: Observations) -> Term:
    measure = _measure(part, known)
    if not callable(part.likelihood):
        return EntrywiseTerm(measure, bernoulli)
    has_gaps = any(len(each.rows) < len(measure.rows) for each in known.values())
    if has_gaps and not getattr(part.likelihood, "takes_gaps", False):
        raise ModelError(
            f"The problems of the batch miss different entries of {measure.output!r}, which a "
            "`likelihood` function with `noise` or beside other outputs cannot skip. Return a "
            "distribution from the model instead, or sample those problems apart."
        )
    return FunctionTerm(measure, part.likelihood, next(iter(known.values())).noise is not None)


def _measure(part: Conditioned, known: Observations) -> Predictor:
    """The predictor of `part` without its generator, for the entries that are `known`."""
    measure = with_submodule(part.predictor, "generator", nn.Identity())
    measure.rows = torch.cat([each.rows for each in known.values()]).unique()
    return measure


def _entries(observation: Observation, kept: Tensor) -> Observation:
    assert observation.noise is not None
    return Observation(observation.data, observation.rows[kept], observation.noise[kept])


def _has_gaps(part: Conditioned) -> bool:
    return any(len(each.rows) < each.data.numel() for each in part.observations.values())


def _concatenated(
    gaussian: list[tuple[Predictor, Observations]], index: int, has_terms: bool
) -> Observation:
    """One problem's Gaussian entries in a row. The entry that follows the terms has no weight."""
    data, rows, noise, count = [], [], [], 0
    for measure, known in gaussian:
        each = known[index]
        data.append(each.data.flatten()[measure.rows])
        rows.append(count + torch.searchsorted(measure.rows, each.rows))
        noise.append(torch.ones_like(each.values) if each.noise is None else each.noise)
        count += len(measure.rows)
    if has_terms:
        data.append(zero := torch.zeros(1, dtype=torch.float64, device=CPU))
        rows.append(zero.long() + count)
        noise.append(zero + torch.inf)
    return Observation(torch.cat(data), torch.cat(rows), torch.cat(noise))


def _outside_support(
    part: Conditioned, distributions: Mapping[str, DistributionShape], copied: Placed[Variables]
) -> dict[int, str]:
    """By index, why a problem's data cannot be a draw of the distribution that `part` observes."""
    if (outline := distributions.get(output := part.predictor.output)) is None:
        return {}
    shape = copied.example_output[output].shape[1:]
    event = shape[len(shape) - outline.event_axes :]
    refused = {}
    for index, each in part.observations.items():
        events = each.filled(torch.nan).reshape(-1, *event)
        missing = events.isnan().reshape(len(events), -1)
        if (missing.any(1) != missing.all(1)).any():
            refused[index] = (
                f"Only a part of a draw of the {outline.name} is missing, and its `log_prob` needs "
                f"all {event.numel()} entries. Mark the whole draw as missing, or return the "
                "distribution of the known entries."
            )
        elif outline.support and len(
            outside := (known := events[~missing[:, 0]])[~outline.support.check(known)]
        ):
            refused[index] = (
                f"{len(outside)} observed value(s), such as {outside[0].tolist()}, lie outside "
                f"what a {outline.name} gives. Correct them, mark them as missing with NaN, or "
                "return another distribution."
            )
    return refused


def _try(predictor: JointPredictor, placement: Placement) -> None:
    """Run the likelihood once. A `log_prob` may need a slower way of batching than the model."""
    if any(isinstance(each, DistributionTerm) for each in predictor.terms):
        for each in batchings_in(predictor):
            each.reconsider()
    try:
        predictor.placed(placement, prunes=False)
    except ModelError as error:
        if (cause := error.__cause__) is None:
            raise
        raise ModelError(
            f"The likelihood failed with {type(cause).__name__}: {cause}\nA distribution's "
            "`log_prob` is given one draw's data. A `likelihood` function is given one draw's "
            "known entries, `(predicted, observed)` and then any `noise`; it runs under `vmap`, "
            "so it cannot branch on values."
        ) from cause
