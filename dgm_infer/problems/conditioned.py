"""`condition`: a generator together with what was observed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from dgm_infer.errors import ModelError, one_of
from dgm_infer.generators.base import Generator, locate
from dgm_infer.generators.placement import Placement, derivatives_enabled
from dgm_infer.problems.observation import Observation, read_noise, read_observation
from dgm_infer.problems.predictor import Predictor

Likelihood = str | Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True, eq=False, repr=False)
class Conditioned:
    """A problem for `sample`. It refers to the generator, whose weights are read at sampling."""

    predictor: Predictor
    observation: Observation
    noise: Tensor | None  # (m,), for a Gaussian likelihood whose noise is not a variable
    likelihood: Likelihood
    hints: tuple[Tensor, ...]  # Place a model that has no weights of its own.

    @property
    def generator(self) -> Generator:
        return self.predictor.generator

    @property
    def exact_count(self) -> int:
        """How many values are observed without noise."""
        return 0 if self.noise is None else int((self.noise == 0).sum())

    def home(self) -> Placement:
        """The model's device and dtype."""
        return locate(self.generator, *self.hints)

    def __repr__(self) -> str:
        return (
            f"<{type(self.generator).__name__} with {self.generator.input_dim} inputs, "
            f"conditioned on {len(self.observation.rows)} values>"
        )


def condition(
    generator: Generator,
    observed: Any,
    *,
    output: str = "x",
    mask: Any = None,
    operator: Callable[[Tensor], Tensor] | None = None,
    noise: float | Tensor | str | None = None,
    likelihood: Likelihood = "gaussian",
) -> Conditioned:
    """Say what was observed of a generator's output.

    Args:
        generator: A `Decoder`, a `Simulator` or another `Generator`.
        observed: A tensor, array, list or number. NaN means missing.
        output: The name of the observed variable.
        mask: True where `observed` is known.
        operator: A differentiable function of one draw of the output, whose result was observed.
        noise: A standard deviation: a number, a tensor, or the name of one of the generator's
            variables. `None` takes the generator's own, else zero, which is exact conditioning.
        likelihood: `"gaussian"`; `"bernoulli"`, for outputs that are logits; or a function
            `(predicted, observed)` of one draw's known entries `(m,)` that gives log densities.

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
        one_of("likelihood", likelihood, ("gaussian", "bernoulli"))
    if likelihood != "gaussian" and noise is not None:
        raise ModelError("`noise` belongs to the Gaussian likelihood only. Leave it out.")
    with derivatives_enabled():
        observation = read_observation(observed, mask)
        if likelihood == "bernoulli" and ((observation.values - 0.5).abs() > 0.5).any():
            raise ModelError("A Bernoulli likelihood needs `observed` within [0, 1]. Rescale it.")
        if likelihood == "gaussian" and noise is None:
            own = getattr(generator, "noise", None)
            noise = 0.0 if own is None else own
        name = noise if isinstance(noise, str) else None
        problem = Conditioned(
            Predictor(generator, output, operator, name, observation),
            observation,
            None if noise is None or name is not None else read_noise(noise, observation),
            likelihood,
            (observed.new_empty(0),) if isinstance(observed, Tensor) else (),
        )
        problem.predictor.check(problem.home())
    return problem
