"""A function of a batch as a graph that takes any number of rows, and that passes can edit."""

import copy
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx
from torch.nn import functional

from dgm_infer.jit.rewriting.convolution import Convolution
from dgm_infer.jit.torch_internals import CHECKS, UNSAFE_VIEW
from dgm_infer.jit.trace import Recording, trace_pure

aten = torch.ops.aten
FEWER_ROWS, MORE_ROWS = 5, 7  # The sizes that differ between two recordings follow the batch.
RESHAPE = aten.reshape.default


class Network:
    """A graph from one tensor `(row, ...)` to a list of tensors.

    Attributes:
        example: Inputs of `FEWER_ROWS` rows.
        shapes: The shape of each tensor on the `example`, as of the last call of `tidy`.
    """

    def __init__(self, graph: fx.Graph, constants: dict[str, Any], example: Tensor) -> None:
        self.graph = graph
        self.constants = constants
        self.example = example
        self.shapes: dict[fx.Node, torch.Size] = {}

    def __call__(
        self, inputs: Tensor, visit: Callable[[fx.Node, Any], None] | None = None
    ) -> list[Tensor]:
        """Run the graph on `inputs`, calling `visit` with each node and its value."""
        return Recording(self.graph, self.constants, mutates=False).run(inputs, visit=visit)

    def copy(self) -> "Network":
        """A network that can be edited without changing this one. It shares the weights."""
        twin = Network(copy.deepcopy(self.graph), dict(self.constants), self.example)
        pairs = zip(self.graph.nodes, twin.graph.nodes, strict=True)
        twin.shapes = {new: self.shapes[old] for old, new in pairs if old in self.shapes}
        return twin

    def tidy(self) -> "Network":
        """Drop what the outputs do not need, and find the `shapes` again."""
        for node in reversed(self.graph.nodes):
            if not node.users and node.op not in ("placeholder", "output"):
                self.graph.erase_node(node)
        names = [str(node.target) for node in self.graph.find_nodes(op="get_attr")]
        self.constants = {name: self.constants[name] for name in names}
        self.shapes = {}

        def note(node: fx.Node, value: Any) -> None:
            if isinstance(value, Tensor):
                self.shapes[node] = value.shape

        with torch.no_grad():
            self(self.example, visit=note)
        return self

    def value(self, argument: Any) -> Any:
        """The value of an `argument` that is a constant. Any other is returned as it is."""
        is_constant = isinstance(argument, fx.Node) and argument.op == "get_attr"
        return self.constants[argument.target] if is_constant else argument

    def are_constant(self, *arguments: Any) -> bool:
        """Whether none of the `arguments` of a node depends on the inputs."""
        return not any(isinstance(self.value(each), fx.Node) for each in arguments)

    def add(self, before: fx.Node, function: Any, *arguments: Any) -> fx.Node:
        """Insert a call of `function`. Tensors among the `arguments` become constants."""
        with self.graph.inserting_before(before):
            nodes = tuple(self.constant(x) if isinstance(x, Tensor) else x for x in arguments)
            return self.graph.create_node("call_function", function, nodes, name="value")

    def replace(self, node: fx.Node, function: Any, *arguments: Any) -> fx.Node:
        """Give the users of `node` the result of a new call, which has the same shape."""
        new = self.add(node, function, *arguments)
        node.replace_all_uses_with(new)
        node.args = ()  # So that it no longer counts as a user.
        self.shapes[new] = self.shapes[node]
        return new

    def constant(self, value: Any) -> fx.Node:
        """A node for `value`, at the graph's point of insertion."""
        node = self.graph.create_node("get_attr", "", name="weights")
        node.target = name = f"{node.name} at {id(value)}"
        self.constants[name] = value
        return node


def name_of(node: fx.Node) -> str:
    """The name of a node's ATen operation, less leading underscores; or "" if it has none."""
    return getattr(getattr(node.target, "overloadpacket", None), "__name__", "").lstrip("_")


def captured(function: Callable[[Tensor], list[Tensor]], inputs: Tensor) -> Network:
    """Record `function` on some `inputs`. Raises if the graph would not serve for all others."""
    with torch.no_grad():
        fewer, more = (trace_pure(function, (inputs[:rows],)) for rows in (FEWER_ROWS, MORE_ROWS))
    network = Network(fewer.graph, fewer.constants, inputs[:FEWER_ROWS])
    pairs = list(zip(fewer.graph.nodes, more.graph.nodes, strict=True))
    rows = network.add(pairs[1][0], len, pairs[0][0])
    for node, other in pairs:
        if node.target != other.target or node.target in CHECKS:
            raise RuntimeError("its operations depend on the batch, or may raise")
        node.args = _for_any_batch(network, node, rows, node.args, other.args)
    _fold_constants(network)
    network.tidy()
    for node in list(network.graph.nodes):
        _standardise(network, node)
    return network.tidy()


def _for_any_batch(network: Network, user: fx.Node, rows: fx.Node, fewer: Any, more: Any) -> Any:
    """The arguments `fewer`, with a function of `rows` for each size that differs in `more`."""
    if isinstance(fewer, list | tuple):
        items = [_for_any_batch(network, user, rows, *x) for x in zip(fewer, more, strict=True)]
        return items if isinstance(fewer, list) else tuple(items)
    if not isinstance(fewer, int) or fewer == more:
        return fewer
    slope = (more - fewer) // (MORE_ROWS - FEWER_ROWS)
    return network.add(user, lambda count: fewer + slope * (count - FEWER_ROWS), rows)


def _fold_constants(network: Network) -> None:
    """Do now what depends on the weights alone, such as a transpose or a spectral norm."""
    for node in list(network.graph.nodes):
        if node.op == "call_function" and network.are_constant(*node.all_input_nodes):
            args, kwargs = fx.map_arg((node.args, node.kwargs), network.value)
            with network.graph.inserting_before(node), torch.no_grad():
                node.replace_all_uses_with(network.constant(node.target(*args, **kwargs)))


def _standardise(network: Network, node: fx.Node) -> None:
    """Make a convolution a `Convolution`, and free other operations from their input's layout."""
    args: Any = node.args
    if node.target in (aten.view.default, UNSAFE_VIEW):
        node.target = RESHAPE
    elif node.target is operator.getitem and name_of(args[0]) == "native_group_norm":
        source, weight, bias, *_, groups, epsilon = args[0].args
        if not network.example.is_cpu:  # Only the CPU's kernel takes channels last.
            source = network.add(node, Tensor.contiguous, source)
        network.replace(node, functional.group_norm, source, groups, weight, bias, epsilon)
    elif name_of(node) == "native_batch_norm" and args[5]:
        # An instance norm. Torch gives it a wrong gradient on one row with its channels last.
        node.update_arg(0, network.add(node, Tensor.contiguous, args[0]))
    elif node.target is aten.convolution.default and network.are_constant(*args[1:3]):
        settings = [network.value(each) for each in args[1:]]
        if settings[0].ndim == 4:
            network.replace(node, Convolution.of(*settings), args[0])
        elif settings[0].ndim == 3:  # A sequence is a picture of one row.
            row = network.add(node, aten.unsqueeze.default, args[0], 2)
            output = network.add(node, Convolution.of(*settings), row)
            network.replace(node, aten.squeeze.dim, output, 2)
