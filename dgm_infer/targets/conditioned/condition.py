"""`condition`: a generator together with what was observed."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from dgm_infer.errors import ConvergenceWarning, ModelError, listed
from dgm_infer.generators.base import Generator, copy_at_home
from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.generators.decoder import Decoder
from dgm_infer.generators.noise import with_noise
from dgm_infer.generators.python.batching import batchings_in
from dgm_infer.generators.readings import ShapeReading, read_as
from dgm_infer.targets.conditioned.problem import Conditioned, Likelihood
from dgm_infer.targets.conditioned.statement import Statement, conditioned_on
from dgm_infer.targets.joint.parts import joined

Operator = Callable[[Tensor], Tensor]
Noise = float | Tensor | str | Distribution


def condition(
    generator: Generator,
    observed: Any,
    *,
    output: str = "x",
    mask: Any = None,
    operator: Operator | Mapping[str, Operator] | None = None,
    noise: Noise | Mapping[str, Noise] | None = None,
    likelihood: Likelihood | Mapping[str, Likelihood] = "gaussian",
    batch: bool = False,
) -> Conditioned:
    """Condition a generator on observed data, giving a problem for `sample`, `evidence` or `check`.

    If the observed output is a distribution, its `log_prob` is the likelihood, and it takes no
    `operator` or `noise`.

    Args:
        generator: A `Decoder`, a `Simulator` or another `Generator`.
        observed: A tensor, array, list or number, real or complex. NaN and masked entries are
            missing. To observe several outputs, pass a dict by output name. `mask`, `operator`,
            `noise` and `likelihood` may then be dicts too; one that is not applies to every output.
        output: The name of the observed variable, unless `observed` is a dict.
        mask: True where `observed` is known.
        operator: A differentiable function from one draw of the output to what was measured.
        noise: The standard deviation of the observation noise: a number, a tensor, the name of one
            of the generator's variables, or a prior. A prior adds the variable `noise`, or
            `<output>_noise` if `noise` is a dict. `None` uses the generator's own noise if it has
            one, and otherwise zero, which conditions exactly. For complex data it applies to the
            real and the imaginary part separately.
        likelihood: `"gaussian"`; `"ball"`, uniform within a Euclidean distance `noise`;
            `"bernoulli"`, for outputs that are logits; or a function `(predicted, observed)` of
            one draw's known entries `(m,)`. The function returns log densities, or booleans that
            must all be true. If `noise` is given, the function receives it as a third argument.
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
    whole = Statement(output, observed, mask, operator, noise, likelihood)
    is_dict = isinstance(observed, Mapping)
    statements = _statements(whole)
    hints = tuple(x.observed.new_empty(0) for x in statements if isinstance(x.observed, Tensor))
    with derivatives_enabled():
        with read_as(ShapeReading()) as shapes:
            copied = copy_at_home(generator, *hints)
        names, model = list(copied.example_output), generator
        priors: dict[str, Distribution] = {}
        for place, each in enumerate(statements):
            if is_dict and each.output in shapes.found:  # A distribution needs no shared noise.
                each = _with_own_entries(each, whole, set(observed) <= set(shapes.found))
            with _about(each.output if is_dict else None):
                each = each.with_defaults(generator, names, shapes)
            if isinstance(each.noise, Distribution):
                name = f"{each.output}_noise" if isinstance(noise, Mapping) else "noise"
                priors[name], each = each.noise, each._replace(noise=name)
            statements[place] = each
        for name, prior in priors.items():
            model = with_noise(model, prior, names, name)
        if len(priors) > 1:
            copied = copy_at_home(model, *hints)
        parts = []
        for each in statements:
            is_gaussian = each.likelihood == "gaussian" and each.output not in shapes.found
            has_range = isinstance(generator, Decoder) and is_gaussian
            with _about(each.output if is_dict else None):
                part, out_of_range = conditioned_on(each, model, copied, bool(batch), has_range)
            if out_of_range:
                warnings.warn(listed(out_of_range, batch), ConvergenceWarning, stacklevel=2)
            outputs = generator._outputs_with(each.output, names)
            parts.append(
                replace(part, outputs=outputs, hints=hints, has_distributions=bool(shapes.found))
            )
        problem = joined(parts, shapes.found, copied, is_dict, generator._has_atoms)
    for notice in filter(None, (each.notice() for each in batchings_in(generator))):
        warnings.warn(notice, stacklevel=2)
    return problem


def _statements(whole: Statement) -> list[Statement]:
    """One for each observed output."""
    by_output = {k: x for k, x in whole._asdict().items() if isinstance(x, Mapping)}
    if "observed" not in by_output:
        if by_output:
            raise ModelError(
                f"`{next(iter(by_output))}` is a dict, but `observed` is not. Pass `observed` by "
                f"name too, as in {{{whole.output!r}: data}}."
            )
        return [whole]
    if not whole.observed or whole.output != "x":
        raise ModelError(
            "A dict as `observed` must name at least one output. Its keys take the place of "
            "`output`, so leave that out."
        )
    for argument, entries in by_output.items():
        if unknown := [name for name in entries if name not in whole.observed]:
            raise ModelError(
                f"`{argument}` has an entry for {unknown[0]!r}, which is not in `observed`. Choose "
                f"from {', '.join(map(repr, whole.observed))}."
            )
    return [
        whole._replace(output=name, **{k: x.get(name, _unset(k)) for k, x in by_output.items()})
        for name in whole.observed
    ]


def _unset(argument: str) -> Any:
    return "gaussian" if argument == "likelihood" else None


def _with_own_entries(statement: Statement, whole: Statement, keeps_all: bool) -> Statement:
    """`statement` without any noise, operator or likelihood that was given for all outputs."""
    shared = [
        k for k in ("operator", "noise", "likelihood") if not isinstance(getattr(whole, k), Mapping)
    ]
    return statement if keeps_all else statement._replace(**{k: _unset(k) for k in shared})


@contextmanager
def _about(output: str | None) -> Iterator[None]:
    """Say which of several outputs an error is about."""
    try:
        yield
    except ModelError as error:
        if output is None:
            raise
        raise ModelError(f"For the output {output!r}: {error}") from error
