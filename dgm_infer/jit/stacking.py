"""Turn the gradient of a loop over `noise[t]` from quadratic in its length to linear.

Autograd pads each step's gradient with zeros to the size of `noise`, and adds them all up.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from torch import fx

aten = torch.ops.aten
FEWEST = 4


def stack_selections(graph: fx.Graph) -> None:
    """Replace each such sum by one `stack`."""
    roots = [node for node in graph.nodes if _is_sum(node) and not _is_inner(node)]
    for root in roots:
        groups, others = defaultdict[Any, list[fx.Node]](list), []
        for term in _terms(root):
            if getattr(term, "target", None) is aten.select_backward.default:
                groups[tuple(term.args[1]), term.args[2]].append(term)
            else:
                others.append(term)
        if any(len(terms) >= FEWEST for terms in groups.values()):
            with graph.inserting_before(root):
                add = partial(_call, graph, aten.add.Tensor)
                stacks = [_stacked(graph, add, k[0], k[1], terms) for k, terms in groups.items()]
                root.replace_all_uses_with(reduce(add, stacks + others))


def _stacked(
    graph: fx.Graph,
    add: Callable[..., fx.Node],
    shape: tuple[int, ...],
    axis: int,
    terms: list[Any],
) -> fx.Node:
    slots: list[list[fx.Node]] = [[] for _ in range(shape[axis])]
    for term in terms:
        slots[term.args[3]].append(term.args[0])
    zero = _call(graph, aten.zeros_like.default, terms[0].args[0])
    parts = [reduce(add, slot) if slot else zero for slot in slots]
    return _call(graph, aten.stack.default, parts, axis)


def _call(graph: fx.Graph, function: Any, *args: Any) -> fx.Node:
    return graph.call_function(function, args)


def _is_sum(node: Any) -> bool:
    return getattr(node, "target", None) is aten.add.Tensor and not node.kwargs


def _is_inner(node: Any) -> bool:
    return _is_sum(node) and len(node.users) == 1 and _is_sum(next(iter(node.users)))


def _terms(root: fx.Node) -> list[Any]:
    terms, waiting = [], list(root.args)
    while waiting:
        term: Any = waiting.pop()
        # `a + a` has one user, and unfolding a chain of those would double at each link.
        if _is_inner(term) and next(iter(term.users)).args.count(term) == 1:
            waiting.extend(term.args)
        else:
            terms.append(term)
    return terms
