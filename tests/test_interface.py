"""The public surface, which later releases must keep, and the direction of imports."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import dgm_infer as dgm
from dgm_infer import cli

ROOT = Path(__file__).resolve().parents[1]
SIGNATURES = {
    "Generator": "(input_dim=None)",
    "Decoder": "(module, latent_shape, *, noise=None)",
    "Simulator": "(fn, inputs)",
    "pretrained": "(name)",
    "condition": "(generator, observed, *, output='x', mask=None, operator=None, noise=None, "
    "likelihood='gaussian')",
    "sample": "(problem, sampler=None, *, chains=None, draws=None, warmup=None, seed=None, "
    "init=None, device=None, dtype=None, progress=True)",
    "HMC": "(*, step_size=None, steps=None)",
    "ConstrainedHMC": "(*, step_size=None, steps=None, inner_steps=1, splitting='gaussian', "
    "projection='auto')",
}
FLAGS = "--out --model --sampler --region --mask --noise --chains --draws --seed --device --quiet"
LAYERS = [
    {"errors"},
    {"batch", "randomness", "replay"},
    {"generators"},
    {"geometry"},
    {"problems"},
    {"samplers"},
    {"adaptation"},
    {"run"},
    {"models"},
    {"images", "plotting"},
    {"cli"},
    {"__init__", "__main__"},
]


def test_the_public_names_are_pinned_and_documented():
    assert set(dgm.__all__) == {*SIGNATURES, "Result", "ModelError", "ConvergenceWarning"}
    members = {name for name in vars(dgm.Result) if not name.startswith("_")}
    assert members == {"completed", "failures", "inputs", "keys", "summary"}
    manual = (ROOT / "docs" / "interface.md").read_text()
    assert not [name for name in [*dgm.__all__, *members, *FLAGS.split()] if name not in manual]


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    parameters = inspect.signature(getattr(dgm, name)).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == SIGNATURES[name]


def test_flags(capsys):
    with pytest.raises(SystemExit):
        cli.main(["inpaint", "--help"])
    assert set(re.findall(r"--[a-z]+", capsys.readouterr().out)) == {"--help", *FLAGS.split()}


def test_imports_point_down():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "dgm_infer").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dgm_infer."):
                assert level[node.module.split(".")[1]] <= level[own], (path, node.module)
