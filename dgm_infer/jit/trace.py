"""Record the tensor operations of one call of a function, as an FX graph.

`make_fx` does the same, but also fakes every tensor, which takes seconds on a simulator's loop.
"""

import operator
from collections.abc import Callable
from functools import cache, partial
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from dgm_infer.jit.torch_internals import (
    CHECKS,
    OperationWatcher,
    current_mode,
    is_in_place,
    unwatched,
)

aten = torch.ops.aten
DATA_DEPENDENT = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
CONVERSIONS_OUT_OF_TORCH = {"numpy", "tolist", "item", "data_ptr", "__array__", "__dlpack__"}
_OUTSIDE_TORCH = WeakValueDictionary[int, Callable[..., Any]]()  # By `id`, while graphs hold them.


class Recording(NamedTuple):
    """A graph, the constants that its `get_attr` nodes name, and whether it writes in place."""

    graph: fx.Graph
    constants: dict[str, Any]
    mutates: bool

    def run(self, *inputs: Tensor, visit: Callable[[fx.Node, Any], None] | None = None) -> Any:
        """Run the graph on `inputs`, calling `visit` with each node and its value."""
        values = dict[fx.Node, Any]()
        given = iter(inputs)
        waiting = {node: len(node.users) for node in self.graph.nodes}
        for node in self.graph.nodes:
            args, kwargs = fx.map_arg((node.args, node.kwargs), values.__getitem__)
            if node.op == "call_function":
                values[node] = node.target(*args, **kwargs)
            elif node.op == "get_attr":
                values[node] = self.constants[node.target]
            else:
                values[node] = next(given) if node.op == "placeholder" else list(args[0])
            if visit is not None:
                visit(node, values[node])
            for source in node.all_input_nodes:
                waiting[source] -= 1
                if not waiting[source]:
                    del values[source]
            if not node.users and node.op != "output":  # Autograd leaves many such aliases.
                del values[node]
        return values[node]


def trace(function: Callable[..., list[Tensor]], arguments: tuple[Tensor, ...]) -> Recording:
    """Record `function(*arguments)`. Raises if a shape or a branch depends on the values."""
    tracer = _Tracer()
    # Copies, because one tensor might be given twice.
    arguments = tuple(argument.clone() for argument in arguments)
    for index, argument in enumerate(arguments):
        tracer.add_input(argument, f"input{index}")
    with tracer:
        outputs = function(*arguments)
    tracer.graph.output(tracer.as_nodes(outputs))
    return Recording(tracer.graph, tracer.constants, tracer.mutates)


def trace_pure(function: Callable[..., list[Tensor]], arguments: tuple[Tensor, ...]) -> Recording:
    """As `trace`, with in-place operations rewritten. Also raises if values leave torch."""

    def guarded(*inputs: Tensor) -> list[Tensor]:
        with _KeepValuesInTorch():
            return function(*inputs)

    recording = trace(guarded, arguments)
    if recording.mutates:
        for node in recording.graph.nodes:
            node.target = _out_of_place(node) or node.target
        with torch.no_grad():
            recording = trace(torch.func.functionalize(_as_operators(recording).run), arguments)
    if recording.mutates:
        raise RuntimeError("the function changes its inputs or its weights")
    return recording


def _out_of_place(node: fx.Node) -> Any:
    """The plain form of an elementwise operation that overwrites a result which nothing else reads.

    `functionalize` misses those on weights alone, as in BatchNorm's second derivative.
    """
    target: Any = node.target
    if torch.Tag.pointwise not in getattr(target, "tags", ()) or not is_in_place(target):
        return None
    source, *others = node.all_input_nodes
    is_new = torch.Tag.pointwise in getattr(source.target, "tags", ())
    if others or len(source.users) > 1 or not is_new or is_in_place(source.target):
        return None
    name, _, overload = target.__name__.partition(".")
    plain = getattr(aten, name.removesuffix("_"), None)
    return getattr(plain, overload, None) if name != "pow_" else aten.pow.Tensor_Scalar


def _as_operators(recording: Recording) -> Recording:
    """`recording`, with each call outside torch behind an operator, so that it gets real memory.

    `functionalize` would otherwise hand it wrappers. The tracer takes the operator off again.
    """
    for node in recording.graph.nodes:
        if isinstance(node.target, FunctionType | partial):
            _OUTSIDE_TORCH[id(node.target)] = node.meta["function"] = node.target
            node.args, node.target = (id(node.target), list(node.args)), _outside_operator()
    return recording


@cache
def _outside_operator() -> Any:
    torch.library.define("dgm_infer::outside", "(int key, Tensor[] given) -> Tensor[]")
    return torch.ops.dgm_infer.outside.default


def as_one_operation(function: Callable[..., Any], *arguments: Tensor) -> Any:
    """Call a pure function that works outside torch, in a way that a recording can repeat."""
    if not isinstance(tracer := current_mode(), _Tracer):
        return function(*arguments)
    with unwatched():
        return tracer.record(function, arguments, {})


def is_watched() -> bool:
    """Whether operations are being recorded or counted, so that nothing may branch on values."""
    return isinstance(current_mode(), OperationWatcher)


def has_effect(node: fx.Node) -> bool:
    """Whether a node must stay though nothing reads it, as a check that may raise must."""
    return node.op in ("placeholder", "output") or node.target in CHECKS


class _KeepValuesInTorch(TorchFunctionMode):
    """Refuses to let values leave torch, because what came back would be recorded as constant."""

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__name__", "") in CONVERSIONS_OUT_OF_TORCH:
            raise RuntimeError("a value leaves torch")
        return func(*args, **(kwargs or {}))


class _Tracer(OperationWatcher):
    def __init__(self) -> None:
        super().__init__()
        self.graph = fx.Graph()
        self.constants = dict[str, Any]()
        self.mutates = False
        self.nodes = WeakIdKeyDictionary()
        self._varying = set[fx.Node]()  # The nodes that may depend on the inputs.
        self._writes_to_constant = False

    def add_input(self, argument: Tensor, name: str) -> None:
        self.nodes[argument] = node = self.graph.placeholder(name)
        self._varying.add(node)

    def as_nodes(self, value: Any) -> Any:
        """`value`, with a node for each tensor. One that was not computed here is a constant."""
        if isinstance(value, list | tuple):
            return (list if isinstance(value, list) else tuple)(map(self.as_nodes, value))
        if not isinstance(value, Tensor):
            return value
        if (node := self.nodes.get(value)) is None:
            self.constants[name := f"constant{len(self.constants)}"] = value
            node = self.nodes[value] = self.graph.create_node("get_attr", name)
        return node

    def on_operation(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if getattr(func, "namespace", "") == "dgm_infer":
            return self.record(_OUTSIDE_TORCH[args[0]], tuple(args[1]), {})
        if func is aten.index.Tensor:
            args = (args[0], [part for index in args[1] for part in self._as_integers(index)])
        if _depends_on_values(func, args):
            raise RuntimeError("shapes or branches depend on the values")
        if func is aten.lift_fresh.default:  # A literal, which may then be written to.
            func = aten.clone.default
        if is_in_place(func):
            self.mutates = True
            written = args[0] if args and isinstance(args[0], Tensor) and not kwargs else None
            self._writes_to_constant |= (
                written is None or self.nodes.get(written) not in self._varying
            )
        return self.record(func, args, kwargs)

    def _as_integers(self, index: Tensor | None) -> list[Tensor | None]:
        """The indices that a constant mask stands for. Any other index stays as it is."""
        if index is None or index.dtype != torch.bool or not index.ndim:
            return [index]
        # A write through a view could change a mask without the mask's own node showing it.
        may_vary = self.nodes.get(index) in self._varying or self._writes_to_constant
        return [index] if may_vary else [*index.nonzero().unbind(1)]

    def record(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Call `func`, and add the call to the graph."""
        options = {name: self.as_nodes(value) for name, value in kwargs.items()}
        node = self.graph.create_node("call_function", func, self.as_nodes(args), options, "value")
        output = func(*args, **kwargs)
        if not self._varying.isdisjoint(node.all_input_nodes):
            self._varying.add(node)
        if isinstance(output, Tensor):
            self.nodes[output] = node
        for index, part in enumerate(output if isinstance(output, list | tuple) else ()):
            if isinstance(part, Tensor):
                self.nodes[part] = self.graph.call_function(operator.getitem, (node, index))
                self._varying |= {self.nodes[part]} if node in self._varying else set()
        return output


def _depends_on_values(func: Any, args: tuple[Any, ...]) -> bool:
    if func is aten.index.Tensor:  # Tagged for masks, but integers are safe.
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return not DATA_DEPENDENT.isdisjoint(func.tags)
