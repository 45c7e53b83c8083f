"""Work on the leaves of nested tuples, lists and dicts, for which torch has no public helpers."""

from collections.abc import Callable, Iterable
from typing import Any


def tree_leaves(tree: Any) -> list[Any]:
    """Everything in `tree` that is not a tuple, list or dict, in order."""
    if isinstance(tree, dict):
        tree = list(tree.values())
    if isinstance(tree, tuple | list):
        return [leaf for branch in tree for leaf in tree_leaves(branch)]
    return [tree]


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """`tree` with each leaf replaced by `function` of it and of the same leaf of `others`."""
    if isinstance(tree, dict):
        return {key: tree_map(function, tree[key], *(x[key] for x in others)) for key in tree}
    if isinstance(tree, tuple | list):
        branches = [tree_map(function, *each) for each in zip(tree, *others, strict=True)]
        return getattr(tree, "_make", type(tree))(branches)
    return function(tree, *others)


def tree_layout(tree: Any) -> Any:
    """The nesting of `tree`, with `None` for each leaf."""
    return tree_map(lambda _: None, tree)


def tree_unflatten(leaves: Iterable[Any], layout: Any) -> Any:
    """`leaves`, nested as those of `layout` are."""
    remaining = iter(leaves)
    return tree_map(lambda _: next(remaining), layout)
