"""What the user says of one observed output, read and checked against the model."""

import inspect
from typing import Any, NamedTuple

import torch

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError, one_of
from dgm_infer.generators.base import Generator, Variables
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.decoder import Decoder
from dgm_infer.generators.readings import ShapeReading
from dgm_infer.targets.conditioned.output_range import OutputRange, holds_bytes
from dgm_infer.targets.conditioned.predictor import Predictor
from dgm_infer.targets.conditioned.problem import Conditioned, Likelihood
from dgm_infer.targets.observation import Observation, each_problem, read_mask, read_observation
from dgm_infer.targets.problem import require_a_survivor

KERNELS = ("gaussian", "ball")


class Statement(NamedTuple):
    """The arguments of `condition` for one output."""

    output: str
    observed: Any
    mask: Any
    operator: Any
    noise: Any
    likelihood: Any

    def with_defaults(
        self, generator: Generator, names: list[str], found: ShapeReading
    ) -> "Statement":
        """With the noise or the likelihood that `generator` implies. `names` are its variables."""
        likelihood, noise = self.likelihood, self.noise
        if not callable(likelihood):
            one_of("likelihood", likelihood, (*KERNELS, "bernoulli"))
        if self.output in found.found:
            if likelihood != "gaussian" or noise is not None or self.operator is not None:
                raise ModelError(
                    f"The model's {self.output!r} is a {found.found[self.output].name}, whose "
                    "`log_prob` is the likelihood. Leave out `noise`, `operator` and `likelihood` "
                    "for it, or return a tensor."
                )
            return self
        if likelihood not in KERNELS and noise is not None and not _takes(likelihood, 3):
            raise ModelError(
                "`noise` is for the Gaussian and ball kernels, and for a `likelihood` of three "
                "arguments, `(predicted, observed, noise)`. Add that argument, or leave it out."
            )
        if noise is None and _takes(likelihood, 3) and not _takes(likelihood, 2):
            raise ModelError("`likelihood` takes a third argument, the noise. Pass `noise`.")
        if likelihood not in KERNELS or noise is not None:
            return self
        is_plain = likelihood == "gaussian" and getattr(generator, "noise", None) is None
        if found.is_logits and is_plain and self.operator is None:
            return self._replace(likelihood="bernoulli")
        outputs = generator._outputs_with(self.output, names)
        return self._replace(noise=_own_noise(generator, outputs, self.operator))


def conditioned_on(
    statement: Statement,
    generator: Generator,
    copied: Placed[Variables],
    batch: bool,
    has_range: bool,
) -> tuple[Conditioned, dict[int, str]]:
    """The problems that `statement` poses, and by index why any seem out of the output's range.

    Args:
        statement: With its defaults, and a prior for the noise already a variable of `generator`.
        copied: A working copy of the model.
        has_range: Whether to compare the data with the range of the output.
    """
    output, observed, mask, operator, noise, likelihood = statement
    data = as_numbers("observed", observed, may_be_complex=True)
    if batch and not (data.ndim and len(data)):
        raise ModelError("With `batch=True`, give `observed` a leading axis of problems.")
    name = noise if isinstance(noise, str) else None
    scale = None if noise is None or name is not None else as_numbers("noise", noise)
    predictor = Predictor(generator, output, operator, name, data.shape[int(batch) :])
    data = predictor.compare_with(data, predictor.check(copied), not callable(likelihood))
    if data.is_complex() and likelihood == "bernoulli":
        raise ModelError("A Bernoulli likelihood takes real logits and data, not complex ones.")
    output_range = OutputRange.of(predictor, copied) if has_range else None
    known = None if mask is None else read_mask(mask)
    problems = each_problem(data, known, scale) if batch else [(data, known, scale)]
    observations, refused, out_of_range = {}, {}, {}
    for index, given in enumerate(problems):
        try:
            observation = _checked(read_observation(*given), likelihood)
            if output_range and (why := output_range.check(observation, holds_bytes(observed))):
                out_of_range[index] = why
            observations[index] = observation
        except ModelError as error:
            refused[index] = str(error)
    require_a_survivor(refused, len(problems), batch)
    predictor.rows = torch.cat([each.rows for each in observations.values()]).unique()
    return Conditioned(predictor, observations, refused, batch, likelihood, (), ()), out_of_range


def _takes(function: object, count: int) -> bool:
    """Whether `function` can be called with so many arguments."""
    try:
        inspect.signature(getattr(function, "forward", function)).bind(*range(count))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True


def _checked(observation: Observation, likelihood: Likelihood) -> Observation:
    if likelihood == "bernoulli" and ((observation.values - 0.5).abs() > 0.5).any():
        raise ModelError("A Bernoulli likelihood needs `observed` in [0, 1]. Rescale it.")
    if likelihood == "ball" and (observation.noise is None or observation.exact_count):
        raise ModelError(
            "A ball needs a fixed positive radius. Pass it as `noise`; 0.5 matches whole numbers "
            "exactly."
        )
    return observation


def _own_noise(generator: Generator, outputs: tuple[str, ...], operator: object) -> Any:
    """The noise where none is given. A decoder that describes its noise is never taken as exact."""
    if (own := getattr(generator, "noise", None)) is not None:
        return own
    if not isinstance(generator, Decoder):
        return 0.0
    if "noise" in outputs:
        if operator is not None:
            raise ModelError(
                "The decoder's own scale is for its output, not for what `operator` makes of it. "
                "Pass the measurement's `noise`."
            )
        return "noise"
    if "scale" in outputs:
        raise ModelError(
            "The decoder returns a second tensor beside its output. If that is a standard "
            "deviation, pass `noise='scale'`. If it is a log variance, return "
            "`{'mean': ..., 'log_var': ...}`. To ignore it, pass a number as `noise`."
        )
    if "logits" in outputs:
        raise ModelError("The decoder returns logits. Pass `likelihood='bernoulli'`.")
    return 0.0
