"""Choose how a function of one draw runs on a batch: as written, rewritten, or draw by draw."""

import sysconfig
import time
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.func import vmap
from torch.overrides import TorchFunctionMode

from dgm_infer.errors import ModelError, first_line
from dgm_infer.generators.python.rewriting import TooManyPaths, rewritten
from dgm_infer.jit.trace import is_watched
from dgm_infer.jit.trees import tree_leaves, tree_map

Function = Callable[..., Any]
AS_WRITTEN, ONE_BY_ONE = "as written", "one by one"
IN_ROWS, REWRITTEN, WITH_WRITES = "in rows", "rewritten", "with writes"
MANY_WRITES = 8  # With so many, a function is rewritten even if it runs as it is.
TRIED_DRAWS = 3
RANDOM_FUNCTIONS = {
    "randn", "randn_like", "normal", "normal_", "rand", "rand_like", "uniform_", "exponential_",
    "bernoulli", "poisson", "binomial", "multinomial", "randint", "randperm", "cauchy_",
}  # fmt: skip
PRIORS_FOR = {"rand": "Uniform(torch.zeros({0}), 1.0)", "randn": "{0}"}
LIBRARIES = sysconfig.get_path("purelib"), str(Path(__file__).parents[2])


class Batching(nn.Module):
    """Maps a function over draws, in the fastest way that worked on its first call.

    Copies of a model share it. Messages call the function `subject`.
    """

    def __init__(self, subject: str) -> None:
        super().__init__()
        self._subject = subject
        self._way = ""
        self._notice = ""
        # Never reset: the function may run as written under a `Guard`, but not every call has one.
        self._has_failed_as_written = False

    def __deepcopy__(self, memo: object) -> "Batching":
        return self

    def notice(self) -> str:
        """The warning that draws run one at a time, if they do. Later calls return `""`."""
        notice, self._notice = self._notice, ""
        return notice

    def reconsider(self) -> None:
        """Choose how to batch again on the next call, in which the function will compute more."""
        if self._way != ONE_BY_ONE:
            self._way = ""

    def forward(self, function: Function, *rows: Any, is_random: bool = False) -> Any:
        """The outputs of `function` for each draw of `rows`, nested tensors `(draw, ...)`."""
        if not self._way:
            self._way = self._chosen(function, tree_map(lambda x: x[:TRIED_DRAWS].detach(), rows))
        try:
            return _run(self._way, function, rows, is_random)
        except Exception:
            # A branch that no draw takes may raise, and not every sampler can be batched.
            if (
                is_watched()
                or self._way == ONE_BY_ONE
                or (self._way == AS_WRITTEN and not is_random)
            ):
                raise
        return _run(ONE_BY_ONE, function, rows)

    @torch.no_grad()
    def _chosen(self, function: Function, rows: tuple[Any, ...]) -> str:
        """The first form that gives what the function gives as written. Raises if it cannot run."""
        writes = _CountWrites()
        try:
            with writes, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                expected = _run(AS_WRITTEN, function, rows)
        except ModelError:
            raise
        except Exception:
            self._has_failed_as_written = True
        if not self._has_failed_as_written:
            is_slow = writes.count >= MANY_WRITES
            return (
                IN_ROWS if is_slow and not _fault(IN_ROWS, function, rows, expected) else AS_WRITTEN
            )
        with torch.random.fork_rng(devices=[]), _RefuseRandomness(self._subject), writes:
            begin = time.perf_counter()
            expected = _run(ONE_BY_ONE, function, rows)
            seconds = (time.perf_counter() - begin) / len(tree_leaves(rows)[0])
        if writes.count and not _fault(IN_ROWS, function, rows, expected):
            return IN_ROWS
        obstacles = []
        for way in (REWRITTEN, WITH_WRITES):
            if (fault := _fault(way, function, rows, expected)) is None:
                return way
            obstacles.append(fault)
        if isinstance(obstacle := obstacles["inplace" in str(obstacles[0])], TooManyPaths):
            obstacle = _first_failure(function, rows) or obstacle  # The first of its branches.
        self._notice = (
            f"{self._subject} runs one draw at a time, at about {1e3 * seconds:.2g} ms each, which "
            "can be hundreds of times slower than a batch. It cannot be batched at "
            f"{_line(obstacle)}. {_remedy(obstacle)}"
        )
        return ONE_BY_ONE


def batchings_in(*modules: nn.Module) -> list[Batching]:
    """Every `Batching` among the submodules of `modules`."""
    return [part for each in modules for part in each.modules() if isinstance(part, Batching)]


def _fault(way: str, function: Function, rows: tuple[Any, ...], expected: Any) -> Exception | None:
    """Why `function` does not give the `expected` outputs in this `way`, if it does not."""
    try:
        found = _run(way, function, rows)
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5, equal_nan=True)
    except Exception as error:
        return error
    return None


class _CountWrites(TorchFunctionMode):
    count = 0

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        self.count += getattr(func, "__name__", "") == "__setitem__"
        return func(*args, **(kwargs or {}))


def _first_failure(function: Function, rows: tuple[Any, ...]) -> Exception | None:
    try:
        vmap(rewritten(function, writes=True))(*rows)
    except Exception as error:
        return error
    return None


def _run(way: str, function: Function, rows: tuple[Any, ...], is_random: bool = False) -> Any:
    if way == ONE_BY_ONE:
        one_draw, count = rewritten(function), len(tree_leaves(rows)[0])
        outputs = [one_draw(*tree_map(lambda x, k=k: x[k], rows)) for k in range(count)]
        return tree_map(lambda *values: torch.stack(values), *outputs)
    if way != AS_WRITTEN:
        function = rewritten(function, branches=True, writes=way != REWRITTEN, rows=way == IN_ROWS)
    return vmap(function, randomness="different" if is_random else "error")(*rows)


def _line(error: BaseException) -> str:
    return _describe(traceback.extract_tb(error.__traceback__))


def _describe(frames: list[traceback.FrameSummary]) -> str:
    """The innermost of `frames` that is in the user's own code."""
    own = [each for each in frames if not each.filename.startswith(LIBRARIES)] or frames
    place = f"line {own[-1].lineno} of {Path(own[-1].filename).name}"
    return f"{place}, `{own[-1].line}`" if own[-1].line else place


def _remedy(error: Exception) -> str:
    text = str(error)
    if isinstance(error, TooManyPaths) or "control flow" in text:
        return "Use `torch.where` for an `if`, and a fixed number of steps for a loop or a solver."
    if ".item()" in text or "data pointer" in text:
        return (
            "A value leaves torch there, and so loses its gradient. Use torch's functions in place "
            "of `math`, NumPy, `float` and `.item()`."
        )
    return f"Torch reports: {first_line(error)}"


class _RefuseRandomness(TorchFunctionMode):
    def __init__(self, subject: str) -> None:
        super().__init__()
        self._subject = subject

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        value, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        if name not in RANDOM_FUNCTIONS and not name.startswith(("_standard_", "_sample_")):
            return value
        frames, shape = traceback.extract_stack()[:-1], tuple(value.shape)
        is_sampler = any(each.name in ("sample", "rsample") for each in frames[-8:])
        prior = PRIORS_FOR.get(name.removesuffix("_like"), "") if not is_sampler else ""
        entry = prior.format(shape) or "lambda <earlier inputs>: <that distribution>"
        raise ModelError(
            f"{self._subject} draws random numbers at {_describe(frames)}. All its randomness must "
            f'come from its inputs. Add `"noise": {entry}` to them, take `noise` as an argument, '
            "and use that in place of the draw."
        )
