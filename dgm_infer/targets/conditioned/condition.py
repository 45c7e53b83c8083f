"""`condition`: a generator together with what was observed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ConvergenceWarning, ModelError, listed, one_of
from dgm_infer.generators.base import Generator, copy_at_home
from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.generators.copies.placement import Placement
from dgm_infer.generators.decoder import Decoder
from dgm_infer.generators.noise import with_noise
from dgm_infer.targets.conditioned.output_range import OutputRange, holds_bytes
from dgm_infer.targets.conditioned.predictor import Predictor
from dgm_infer.targets.conditioned.target import ConditionedTarget
from dgm_infer.targets.observation import Observation, each_problem, read_mask, read_observation
from dgm_infer.targets.problem import (
    Capability,
    Metadata,
    Problem,
    TargetOptions,
    refusals_except,
    require_a_survivor,
)

Likelihood = str | Callable[[Tensor, Tensor], Tensor]
KERNELS = ("gaussian", "ball")


@dataclass(frozen=True, eq=False, repr=False)
class Conditioned(Problem):
    """Problems for `sample`. They refer to the generator, whose weights are read at sampling."""

    predictor: Predictor
    observations: dict[int, Observation]  # By index in the batch. A lone problem is number 0.
    refused: dict[int, str]  # The rest of the batch, with the reasons.
    batch: bool
    likelihood: Likelihood
    outputs: tuple[str, ...]  # Variables that are observed or go with the observed one.
    hints: tuple[Tensor, ...]  # Give their device and dtype to a model without weights.

    @property
    def generator(self) -> Generator:
        return self.predictor.generator

    @property
    def count(self) -> int:
        """The number of problems."""
        return len(self.observations) + len(self.refused)

    @property
    def metadata(self) -> Metadata:
        return Metadata(
            self.predictor.output,
            self.outputs,
            self.observations,
            self.refused,
            is_measured=self.predictor.operator is not None,
            logits=self.likelihood == "bernoulli",
            batch=self.batch,
            problems=self.count,
            times=self.generator._times(),
            is_complex=any(self.predictor.sides),
        )

    def refusals(self) -> dict[Capability, str]:
        refusals = refusals_except(Capability.PATH_BLOCKS | Capability.CONSTRAINT)
        if self.likelihood == "ball":
            message = "A ball has no gradient. Use `Blocks()`, or the Gaussian kernel."
            refusals[Capability.GRADIENT] = message
        if self.likelihood != "gaussian":
            message = "ConstrainedHMC needs Gaussian or zero noise. Use `HMC()`."
            refusals[Capability.CONSTRAINT] = message
        if not callable(self.likelihood) and self.predictor.noise_name is None:
            del refusals[Capability.LIKELIHOOD_BOUND]
        if any(each.exact_count for each in self.observations.values()):
            refusals[Capability.EVIDENCE] = (
                "Evidence needs positive noise. With none, the posterior lies on a manifold to "
                "which the base gives no mass, so no bridge joins them. Pass a small `noise` to "
                "`condition`: the evidence tends to the model's density at the data as that "
                "shrinks."
            )
        return refusals

    def target(self, options: TargetOptions) -> ConditionedTarget:
        return self.generator._target(self, options) or ConditionedTarget.of(self, options)

    def home(self) -> Placement:
        """The model's device and dtype."""
        return copy_at_home(self.generator, *self.hints).placement

    def __repr__(self) -> str:
        sizes = [len(each.rows) for each in self.observations.values()]
        values = " to ".join(map(str, sorted({min(sizes), max(sizes)})))
        batch = f" in each of {self.count} problems" if self.batch else ""
        return (
            f"<{type(self.generator).__name__} with {self.generator.input_dim} inputs, "
            f"conditioned on {values} values{batch}>"
        )


def condition(
    generator: Generator,
    observed: Any,
    *,
    output: str = "x",
    mask: Any = None,
    operator: Callable[[Tensor], Tensor] | None = None,
    noise: float | Tensor | str | Distribution | None = None,
    likelihood: Likelihood = "gaussian",
    batch: bool = False,
) -> Conditioned:
    """Say what was observed of a generator's output.

    Args:
        generator: A `Decoder`, a `Simulator` or another `Generator`.
        observed: A tensor, array, list or number. It may be complex. NaN and masked
            entries are missing.
        output: The name of the observed variable.
        mask: True where `observed` is known.
        operator: A differentiable function of one draw of the output, whose result was observed.
        noise: A standard deviation: a number, a tensor, the name of one of the generator's
            variables, or a prior for a new variable `noise`. `None` takes the generator's own,
            else zero, which is exact conditioning. For complex data it is that of the real part,
            and also of the imaginary part.
        likelihood: `"gaussian"`; `"ball"`, uniform within a Euclidean distance `noise`;
            `"bernoulli"`, for outputs that are logits; or a function
            `(predicted, observed)` of one draw's known entries `(m,)` that gives log densities,
            or booleans that must all be true.
        batch: Whether the leading axis of `observed` lists independent problems. `mask` and
            `noise` may then have that axis too.

    >>> from dgm_infer import Simulator
    >>> condition(Simulator(lambda u: u.square().sum(), {"u": (2,)}), 1.0)
    <Simulator with 2 inputs, conditioned on 1 values>
    """
    if not isinstance(generator, Generator):
        raise ModelError(
            f"Cannot condition a {type(generator).__name__}. Wrap it first, in "
            "`Decoder(module, latent_shape)` or `Simulator(fn, inputs)`."
        )
    if not callable(likelihood):
        one_of("likelihood", likelihood, ("gaussian", "ball", "bernoulli"))
    if likelihood not in KERNELS and noise is not None:
        raise ModelError("`noise` belongs to the Gaussian and ball kernels only. Leave it out.")
    with derivatives_enabled():
        data = as_numbers("observed", observed, may_be_complex=True)
        if batch and not (data.ndim and len(data)):
            raise ModelError("With `batch=True`, give `observed` a leading axis of problems.")
        hints = (observed.new_empty(0),) if isinstance(observed, Tensor) else ()
        copied = copy_at_home(generator, *hints)
        names = list(copied.example_output)
        is_decoder = isinstance(generator, Decoder)
        outputs = generator._outputs_with(output, names)
        if likelihood in KERNELS and noise is None:
            noise = _own_noise(generator, outputs, operator)
        if isinstance(noise, Distribution):
            generator, noise = with_noise(generator, noise, names), "noise"
        name = noise if isinstance(noise, str) else None
        scale = None if noise is None or name is not None else as_numbers("noise", noise)
        predictor = Predictor(generator, output, operator, name, data.shape[int(batch) :])
        data = predictor.compare_with(data, predictor.check(copied), not callable(likelihood))
        if data.is_complex() and likelihood == "bernoulli":
            raise ModelError("A Bernoulli likelihood takes real logits and data, not complex ones.")
        has_range = is_decoder and likelihood == "gaussian"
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
    if out_of_range:
        warnings.warn(listed(out_of_range, batch), ConvergenceWarning, stacklevel=2)
    return Conditioned(predictor, observations, refused, bool(batch), likelihood, outputs, hints)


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
