"""The base class of every model."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from dgm_infer.errors import ModelError, whole_number
from dgm_infer.generators.copies.ambient_settings import plain_execution
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import (
    CPU,
    WIDE,
    Placement,
    placement_of,
    tensors_of,
    working_copy,
)
from dgm_infer.generators.cost import MAX_BYTES, as_size, measure
from dgm_infer.generators.draws import drawing
from dgm_infer.generators.unrolled import Unrolled
from dgm_infer.randomness import make_rng, normal

Variables = dict[str, Tensor]
MAX_INPUTS = 2**26
HALF_PRECISION = (
    " It is run in float32 or float64 throughout, so if it checks for a half-precision dtype, turn "
    "its half precision off."
)
UNCHUNKED_BYTES = 2**30  # The most that intermediate results may take in `simulate`.


class Generator(nn.Module):
    """A model as a deterministic function of standard-normal inputs.

    Subclass it for a model that `Decoder` and `Simulator` do not cover. Pass `input_dim` to
    `__init__`, and define `forward`, from inputs `(..., input_dim)` to a dict of named tensors with
    the same leading axes. If the subclass has an attribute `noise`, that is the default for the
    `noise` argument of `condition`.

    Args:
        input_dim: The number of standard-normal inputs for one draw. If it is `None`, the subclass
            must set the attribute `input_dim` itself.

    >>> class Ring(Generator):
    ...     def forward(self, inputs):
    ...         return {"point": inputs, "x": inputs.norm(dim=-1)}
    >>> Ring(2).simulate(5, seed=0)["point"].shape
    torch.Size([5, 2])
    """

    input_dim: int
    # Bounds on the particles of the SMC run that initialises the chains, on top of those that the
    # model's measured cost sets. The lower bound is for each problem of a batch.
    _most_particles = math.inf
    _fewest_particles = 0
    _most_free_chains = math.inf  # Caps the chains that are assumed to add almost no run time.
    _has_atoms = True  # Whether an output may equal exact data with a positive chance.
    _draws_outputs = False  # Whether a call draws random numbers, so that it cannot be replayed.

    def __init__(self, input_dim: int | None = None) -> None:
        super().__init__()
        if input_dim is not None:
            self.input_dim = within_limit(whole_number("input_dim", input_dim, 1))
        # Lets a model without weights remember `.to(device)` and `.double()`.
        self.register_buffer(
            "_anchor", torch.empty(0, device=CPU, dtype=torch.float32), persistent=False
        )

    def forward(self, inputs: Tensor) -> Variables:
        """Map inputs `(..., input_dim)` to named variables `(..., *shape)`."""
        raise NotImplementedError("a subclass of Generator must define `forward(inputs)`")

    def simulate(self, n: int = 1, *, seed: int | None = None) -> Variables:
        """Draw from the prior, without observation noise, on the model's device.

        Where the model returns a distribution, the result holds a draw from it.

        Args:
            n: The number of draws.
            seed: The seed of the draws, or `None` for other draws on each call.

        Returns:
            A tensor `(n, *shape)` for each of the model's variables, by name.

        Raises:
            ModelError: If the draws and their inputs would take over 8 GiB.
        """
        n = whole_number("n", n, 1)
        with plain_execution(), torch.no_grad():
            placed = copy_at_home(self)
            placement = placed.placement
            per_draw = 2 * self.input_dim * placement.dtype.itemsize  # The model gets a copy.
            per_draw += sum(value[0].nbytes for value in placed.example_output.values())
            if n * per_draw > MAX_BYTES:
                raise ModelError(
                    f"{n:,} draws would take {as_size(n * per_draw)}, past the limit of "
                    f"{as_size(MAX_BYTES)}. Simulate at most {MAX_BYTES // per_draw:,} at a time, "
                    "each time with another `seed`."
                )
            inputs = normal((n, self.input_dim), placement.dtype, make_rng(seed, placement.device))
            rows = n if n <= 3 else max(2, UNCHUNKED_BYTES // measure(placed, inputs).bytes)
            with drawing(inputs):
                if rows >= n:
                    return placed(inputs)
                chunks = [placed(chunk) for chunk in inputs.tensor_split(n // rows)]
            return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]}

    def _blocks(self) -> dict[str, range]:
        """For each named input, its range of indices among the `input_dim` inputs."""
        return {"inputs": range(self.input_dim)}

    def _parameters_named(self) -> list[str]:
        """The names of the inputs that are parameters, as against simulation noise."""
        return list(self._blocks())

    def _outputs_with(self, observed: str, names: list[str]) -> tuple[str, ...]:
        """The variables that a summary omits: `observed`, and any other outputs among `names`."""
        return (observed,)

    def _network_calls(self) -> int:
        """The number of times that one draw calls the model's network."""
        return 1

    def _times(self) -> tuple[Tensor, Tensor] | None:
        """For a model of a path: the times of its states, and of its observations."""
        return None

    def _target(self, problem: Any, options: Any) -> Any:
        """A special target for a `problem` that conditions this model, or `None` for the usual."""
        return None

    def _unrolled(self, predict: Callable[..., Tensor], example: Tensor) -> Unrolled | None:
        """This working copy as a program, if it has such a form. It may raise `Unsupported`.

        `predict(variables, inputs)` gives what was observed, and `example` is one draw's inputs.
        """
        return None

    @contextmanager
    def _halved_steps(self) -> Iterator[str]:
        """Halve any solver's step size within this context. Yields advice on shortening it."""
        yield ""

    def _advice(self) -> str:
        """What to try when the model fails on its first call."""
        return "Check the shapes of its inputs, and that it is written in torch operations."


def with_leading_axes(variables: Variables, inputs: Tensor) -> Variables:
    """Reshape `variables` `(draw, *shape)` to `(..., *shape)`, for `inputs` `(..., input_dim)`."""
    leading = inputs.shape[:-1]
    return {name: value.reshape(leading + value.shape[1:]) for name, value in variables.items()}


def within_limit(count: int) -> int:
    """Return `count`, or raise `ModelError` if that is more than `MAX_INPUTS`."""
    if count > MAX_INPUTS:
        raise ModelError(
            f"The model has {count:,} inputs, past the limit of {MAX_INPUTS:,}. Check its shapes: "
            "they are those of one draw, without a batch axis."
        )
    return count


def probe_inputs(count: int, input_dim: int, placement: Placement) -> Tensor:
    """Fixed prior draws `(count, input_dim)` on which to try a model."""
    return placement.put(normal((count, input_dim), torch.float32, make_rng(0, CPU)))


def place(generator: Generator, placement: Placement, strict: bool = False) -> Placed[Variables]:
    """Wrap a working copy to run at `placement`, and check that it returns batched variables.

    Unless `strict`, some of the first draws may fail one of torch's checks, and are then NaN.
    """
    if not hasattr(generator, "input_dim"):
        raise ModelError("The Generator has no `input_dim`. Call `super().__init__(input_dim)`.")
    example = probe_inputs(3, within_limit(generator.input_dim), placement)
    try:
        placed: Placed[Variables] | None = Placed(generator, placement, example)
    except ModelError:
        raise
    except Exception as error:
        if strict or (placed := _guarded(generator, placement, example)) is None:
            is_about_dtype = isinstance(error, AssertionError) or "dtype" in str(error)
            raise ModelError(
                f"The model failed on a batch of 3 draws with {type(error).__name__}: {error}\n"
                + generator._advice()
                + (HALF_PRECISION if is_about_dtype else "")
            ) from error
    assert placed is not None
    variables = placed.example_output
    if not isinstance(variables, Mapping) or not variables:
        raise ModelError(
            f"The Generator returned a {type(variables).__name__}. "
            'Return a dict of named tensors, such as {"x": output}.'
        )
    for name, value in variables.items():
        if not isinstance(value, Tensor) or value.shape[:1] != (3,):
            raise ModelError(
                f"The model's {name!r} is not a tensor with one row for each draw. "
                "Keep the leading axes of the inputs in every output."
            )
    return placed


def _guarded(
    generator: Generator, placement: Placement, example: Tensor
) -> Placed[Variables] | None:
    """`generator`, giving NaN where torch's checks fail; or `None` if no draw is then finite."""
    with suppress(Exception):
        placed = Placed[Variables](generator, placement, example, guards=True)
        rows = [value.isfinite().reshape(3, -1).all(1) for value in placed.example_output.values()]
        if torch.stack(rows).all(0).any():
            return placed
    return None


def copy_at_home(generator: Generator, *hints: Tensor) -> Placed[Variables]:
    """A working copy with the device and dtype of the weights, else of its closure and `hints`.

    A model without parameters that returns float64 is placed in float64. Where the model fails in
    the precision that all this suggests, it gets the other one.
    """
    own = tensors_of(generator)
    first = placement_of(own)
    if first.device.type == "meta":
        raise ModelError("The model is on the meta device. Load its weights on a real device.")
    if any(tensor.numel() for tensor in own):
        hints = ()
    placed = _in_either_precision(generator, first)
    placement = placement_of([*own, *placed.foreign, *hints])
    if placed.placement != first:
        placement = placement._replace(dtype=placed.placement.dtype)
    else:
        has_parameters = any(list(x.parameters()) for x in (generator, *placed.captured.modules))
        if not has_parameters and any(x.dtype in WIDE for x in placed.example_output.values()):
            placement = placement.widest()
        if placement.dtype != first.dtype:
            return _in_either_precision(generator, placement)
    if placement == placed.placement:
        return placed
    return place(working_copy(generator, placement), placement)


def _in_either_precision(generator: Generator, preferred: Placement) -> Placed[Variables]:
    """Place a copy in the `preferred` precision, or in the other if only that fails no draw."""
    for placement in filter(None, (preferred, preferred.in_other_precision())):
        with suppress(ModelError):
            return place(working_copy(generator, placement), placement, strict=True)
    return place(working_copy(generator, preferred), preferred)


def as_shape(name: str, shape: Any) -> tuple[int, ...]:
    """A tuple of positive sizes, from one size or a sequence of them."""
    sizes = (shape,) if isinstance(shape, Integral) else shape
    if isinstance(sizes, str) or not isinstance(sizes, Sequence):
        raise ModelError(f"`{name}` is {shape!r}. Pass a shape, such as () or (50,).")
    return tuple(whole_number(f"{name}[{axis}]", size, 1) for axis, size in enumerate(sizes))
