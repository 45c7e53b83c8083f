"""The rewritten forms of a conditioned network, each cropped to some problems of the batch."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from dgm_infer.generators.base import Variables
from dgm_infer.jit.rewriting.convolution import Box
from dgm_infer.jit.rewriting.dependence import bounding_box
from dgm_infer.jit.rewriting.forms import choose_forms, lower_products
from dgm_infer.jit.rewriting.rewriter import CHECKED_ROWS, Rewriter, agree
from dgm_infer.jit.rewriting.smoothing import smooth, travel_at_kinks
from dgm_infer.targets.conditioned.predictor import Predictor
from dgm_infer.targets.observation import Observation

Predict = Callable[[Tensor], Variables]
MOST_CROPS = 8  # In a batch.
CROP_OVERHEAD = 0.5  # What running another crop apart costs, in problems on the whole picture.


class Crop:
    """A faster `Predictor`, whose `mean` is right only at the `wanted` entries.

    Attributes:
        passes, faults: The rewrites that were made, and why any others were dropped.
    """

    def __init__(self, rewriter: Rewriter, names: list[str], wanted: Tensor) -> None:
        self._names = names
        self._wanted = wanted
        self._cropped = rewriter.cropped(wanted)
        self._network, self.passes, self.faults = rewriter.in_fastest_forms(self._cropped, wanted)

    def __call__(self, inputs: Tensor) -> Variables:
        return dict(zip(self._names, self._network(inputs), strict=True))

    def travel_at_kinks(self, inputs: Tensor, moved: Tensor) -> list[float]:
        """For each ReLU, how far its arguments typically go when `inputs` change to `moved`."""
        return travel_at_kinks(self._network, inputs, moved)

    def approximated(self, widths: Sequence[float], in_bfloat16: bool) -> Predict | None:
        """As `Target.approximated`."""
        network = (self._cropped.network if in_bfloat16 else self._network).copy()
        try:
            if in_bfloat16:
                has_products = lower_products(network, torch.bfloat16)
                if not (choose_forms(network, torch.bfloat16) or has_products):
                    return None
            if widths:
                smooth(network, widths)
            network.tidy()
        except RuntimeError:  # Not every operation has a kernel in bfloat16.
            return None
        except ValueError:  # A checkpoint's widths are for another recording of the model.
            return None
        return lambda inputs: dict(zip(self._names, network(inputs), strict=True))

    @torch.no_grad()
    def agrees_with(self, model: Predict, inputs: Tensor) -> bool:
        """Whether it gives what `model` gives at these `inputs`."""
        return agree(*(each(inputs)["mean"].cpu()[:, self._wanted] for each in (self, model)))


class Crops:
    """A `Crop` for each set of problems that observe about the same part of the output.

    Raises if the `model` cannot be recorded.

    Args:
        model: The working copy of `predictor`.
        inputs: Prior draws at which it is finite.
    """

    def __init__(
        self,
        model: Predict,
        predictor: Predictor,
        observations: Mapping[int, Observation],
        inputs: Tensor,
    ) -> None:
        names = ["mean"] if predictor.noise_name is None else ["mean", "scale"]
        inputs = inputs.repeat(math.ceil(CHECKED_ROWS / len(inputs)), 1)[:CHECKED_ROWS]
        rewriter = Rewriter(lambda x: [*map(model(x).__getitem__, names)], inputs)

        def crop_for(indices: Sequence[int]) -> Crop:
            rows = torch.cat([observations[index].rows for index in indices])
            return Crop(rewriter, names, torch.isin(predictor.rows, rows))

        self.shared = crop_for(list(observations))
        self._own = dict.fromkeys(observations, self.shared)
        # A GPU has room for the whole batch at once, which running crops apart would give up.
        may_split = inputs.is_cpu and len(predictor.shape) and not any(predictor.sides)
        if may_split and len(sets := _similar(observations, predictor.shape)) > 1:
            for indices in sets:
                if "cropped" in (crop := crop_for(indices)).passes:
                    self._own |= dict.fromkeys(indices, crop)

    def serving(self, indices: Sequence[int]) -> Crop:
        """The smallest crop that serves all of the problems at `indices`."""
        first = self._own[indices[0]]
        return first if all(self._own[index] is first for index in indices) else self.shared


def _similar(observations: Mapping[int, Observation], shape: torch.Size) -> list[list[int]]:
    """The problems in sets, greedily, so that each set's bounding box times its size is least."""
    plane = torch.Size((1, *shape)[-2:])
    by_box = defaultdict[Box, list[int]](list)
    for index, each in observations.items():
        mask = torch.zeros(plane.numel(), dtype=torch.bool, device="cpu")
        mask[each.rows % plane.numel()] = True
        by_box[bounding_box(mask.view(plane))].append(index)

    def work(box: Box, indices: list[int]) -> float:
        return len(indices) * math.prod(end - begin for begin, end in box) / plane.numel()

    sets: list[tuple[Box, list[int]]] = []
    for box, indices in sorted(by_box.items(), key=lambda item: -work(*item)):
        merged = [(_union(box, other), theirs + indices) for other, theirs in sets]
        extra = [work(*new) - work(*old) for new, old in zip(merged, sets, strict=True)]
        apart = work(box, indices) + CROP_OVERHEAD if len(sets) < MOST_CROPS else math.inf
        if min(extra, default=math.inf) < apart:
            best = extra.index(min(extra))
            sets[best] = merged[best]
        else:
            sets.append((box, indices))
    return [indices for _, indices in sets]


def _union(first: Box, second: Box) -> Box:
    return tuple((min(a[0], b[0]), max(a[1], b[1])) for a, b in zip(first, second, strict=True))
