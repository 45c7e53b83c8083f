"""Draw from the outputs that are distributions."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.overrides import TorchFunctionMode

from dgm_infer.generators.copies.conversion import without_conversion
from dgm_infer.generators.readings import Data, Reading, read_as
from dgm_infer.jit.torch_internals import GAMMA_SAMPLER_NAME
from dgm_infer.priors.evaluation import with_tensors

LOOPED_SAMPLERS = ("binomial", GAMMA_SAMPLER_NAME)  # `vmap` would call them for each draw.


class Draws(Reading):
    """Gives a draw, made on the CPU since not every device has every sampler. Without one, NaN."""

    is_random = True

    def __call__(self, name: str, output: dist.Distribution, data: Data, like: Tensor) -> Tensor:
        with without_conversion(), torch.device("cpu"):
            on_cpu = with_tensors(output, Tensor.cpu)
            zero = like.new_zeros(()).cpu()
            try:
                with _OwnDraws(zero):
                    values = on_cpu.sample()
            except NotImplementedError:
                values = zero.new_full(output.batch_shape + output.event_shape, torch.nan)
            except RuntimeError:  # `vmap` refuses some samplers, such as those that reject.
                names = list(output.arg_constraints)
                parameters = (getattr(on_cpu, each) + zero for each in names)
                values = _OutsideVmap.apply(partial(_sample, type(output), names), *parameters)
            return values.to(like.device)


def _sample(kind: Any, names: list[str], *parameters: Tensor) -> Tensor:
    return kind(**dict(zip(names, parameters, strict=True))).sample()


class _OutsideVmap(torch.autograd.Function):
    """Calls a `sampler` once for a whole batch. Each of its `parameters` differs between draws."""

    @staticmethod
    def forward(sampler: Callable[..., Tensor], *parameters: Tensor) -> Tensor:
        return sampler(*parameters)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, axes: Any, sampler: Any, *parameters: Tensor) -> tuple[Tensor, int]:
        batched = (x.movedim(axis, 0) for x, axis in zip(parameters, axes[1:], strict=True))
        return _OutsideVmap.apply(sampler, *batched), 0


class _OwnDraws(TorchFunctionMode):
    """Gives each draw its own blank tensors, which `vmap` demands of those filled at random."""

    def __init__(self, zero: Tensor) -> None:
        super().__init__()
        self._zero = zero

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.new and len(args) == 2 and isinstance(args[1], torch.Size):
            return self._zero.new_zeros(args[1], dtype=args[0].dtype)
        if getattr(func, "__name__", "") in LOOPED_SAMPLERS and not kwargs:
            return _OutsideVmap.apply(func, *(each + self._zero for each in args))
        if func is torch.empty:
            return self._zero.new_zeros(
                (made := func(*args, **(kwargs or {}))).shape, dtype=made.dtype
            )
        return func(*args, **(kwargs or {}))


@contextmanager
def drawing(inputs: Tensor) -> Iterator[None]:
    """While this lasts, distributions give draws that `inputs` seed. Torch's own state is kept."""
    with without_conversion():
        digits = inputs.detach().flatten()[:4096].cpu().double().nan_to_num().numpy().tobytes()
    with torch.random.fork_rng(devices=[]), read_as(Draws()):
        torch.default_generator.manual_seed(int.from_bytes(hashlib.sha256(digits).digest()[:7]))
        yield
