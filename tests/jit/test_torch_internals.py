"""Torch's private names are used in one module, and the library outlives any of them."""

import ast
import re
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import hidden_internals
import pytest
import torch
from torch import distributions, fx, nn

import dgm_infer
from dgm_infer.generators.copies.placement import with_submodule
from dgm_infer.jit.trees import tree_layout, tree_leaves, tree_map, tree_unflatten

PACKAGE = Path(dgm_infer.__file__).parent
# Without any of these, a run is eager and says why.
NEEDED = [
    "torch.utils._python_dispatch",
    "torch.utils._python_dispatch:TorchDispatchMode",
    "torch.utils._python_dispatch:_get_current_dispatch_mode",
    "torch.utils._python_dispatch:_pop_mode_temporarily",
    "torch._C:DisableTorchFunction",
    "torch._C:_are_functorch_transforms_active",
    "torch._decomp",
    "torch._decomp:decomposition_table",
    "torch.ops.aten.add.Tensor:_schema",
    "torch.ops.aten:_unsafe_view",
    "torch.ops.aten:_linalg_check_errors",
    "torch.ops.aten:_assert_async",
]
if torch.backends.mkldnn.is_available():
    NEEDED += ["torch.ops.mkldnn:_reorder_linear_weight", "torch.ops.mkldnn:_linear_pointwise"]
OPTIONAL = [
    "torch.utils._pytree",
    "torch.utils.flop_counter",
    "torch._inductor",
    "torch.distributions.Distribution:_validate_args",
]
# One for each way in which the library makes do.
QUICK = [NEEDED[0], "torch._C:_are_functorch_transforms_active", "torch._decomp", OPTIONAL[0]]
OTHERS = [name for name in NEEDED + OPTIONAL if name not in QUICK]


@pytest.mark.parametrize(
    "names",
    [pytest.param(QUICK, id="quick"), pytest.param(OTHERS, id="others", marks=pytest.mark.slow)],
)
def test_sampling_without_a_private_name_gives_the_eager_draws(names, tmp_path):
    command = [sys.executable, hidden_internals.__file__, tmp_path / "draws.pt", *names]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    runs = torch.load(tmp_path / "draws.pt")
    for name in names:
        for variable, (expected, _) in runs["eager"].items():
            draws, reason = runs[name][variable]
            assert (expected[:, 0] != expected[:, -1]).any()
            assert torch.allclose(draws, expected), (name, variable)
            assert ("without recordings, because torch" in reason) == (name in NEEDED), name
            if name in NEEDED:
                assert re.split("[.:]", name)[-1] in reason


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names_of_torch():
    """Those of the objects that the package handles, and a few that no such object lists."""
    categorical = distributions.Categorical(torch.ones(2))
    owners = (torch, torch.Tensor, nn.Module(), fx.Graph(), categorical, torch.ops.aten.add.Tensor)
    names = {name for owner in (*owners, distributions.ExpTransform()) for name in dir(owner)}
    return set(filter(is_private, names)) | {"_orig_mod", "_dynamo", "_inductor", "_unsafe_view"}


def private_uses(source, private):
    """The lines with a private name of torch. A class may have its own of the same name."""
    tree = ast.parse(source)
    nodes = list(ast.walk(tree))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {n.attr for n in nodes if isinstance(n, ast.Attribute) and type(n.ctx) is ast.Store}
    own -= {"_modules", "_parameters", "_buffers", "_apply"}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            texts = [f"{getattr(node, 'module', '')}.{each.name}" for each in node.names]
        elif isinstance(node, ast.Attribute):
            texts = [ast.unparse(node), node.attr]
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            texts = [node.value]
        else:
            continue
        dotted = r"\b(torch|aten|fx|nn)(\.\w+)*\.(_[^_]|experimental)"
        if any(text in private - own or re.search(dotted, text) for text in texts):
            yield node.lineno


@pytest.mark.parametrize(
    "source",
    [
        "from torch.utils._pytree import tree_map",
        "from torch import _C",
        "import torch.fx.experimental.proxy_tensor",
        "aten._to_copy.default",
        "module._apply(f)",
        "vars(module)['_buffers']",
        "x._base",
    ],
)
def test_the_search_finds_private_names(source):
    assert list(private_uses(source, private_names_of_torch()))


def test_no_other_module_uses_a_private_name():
    private = private_names_of_torch()
    found = [
        f"{path.relative_to(PACKAGE)}:{line}"
        for path in PACKAGE.rglob("*.py")
        if path.name != "torch_internals.py"
        for line in private_uses(path.read_text(), private)
    ]
    assert not found


def test_trees_keep_their_containers():
    pair = namedtuple("pair", "left right")
    tree = {"a": pair(1, [2, (3,)]), "b": torch.return_types.max((4, 5)), "c": ()}
    assert tree_leaves(tree) == [1, 2, 3, 4, 5]
    assert tree_leaves(tree_map(lambda x, y: x + y, tree, tree)) == [2, 4, 6, 8, 10]
    rebuilt = tree_unflatten(range(1, 6), tree_layout(tree))
    assert rebuilt == tree
    assert list(map(type, rebuilt.values())) == list(map(type, tree.values()))


def test_replacing_a_submodule_leaves_the_original_alone():
    original = nn.Sequential(nn.ReLU(), nn.Tanh())
    changed = with_submodule(original, "0", nn.SiLU())
    assert list(map(type, original)) == [nn.ReLU, nn.Tanh]
    assert list(map(type, changed)) == [nn.SiLU, nn.Tanh]
