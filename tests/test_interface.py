"""The public surface, which later releases must keep, and the direction of imports."""

import ast
import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest

import dgm_infer as dgm
from dgm_infer import cli
from dgm_infer.results.modes import Mode

ROOT = Path(__file__).resolve().parents[1]
SIGNATURES = {
    "Generator": "(input_dim=None)",
    "Decoder": "(module, latent_shape, *, noise=None)",
    "Flow": "(velocity, shape, *, steps=8, noise=None, decode=None)",
    "Diffusion": "(network, shape, *, schedule, steps=8, predicts=None, noise=None, decode=None)",
    "Simulator": "(fn, inputs)",
    "SDE": "(drift, diffusion, *, params, initial, times, t0=0.0, substeps=1, observe=None, "
    "scheme='euler')",
    "ODE": "(field, *, params, initial, times, t0=0.0, substeps=1, observe=None)",
    "pretrained": "(name)",
    "condition": "(generator, observed, *, output='x', mask=None, operator=None, noise=None, "
    "likelihood='gaussian', batch=False)",
    "check": "(problem, sampler=None, *, chains=None, draws=None, warmup=None, device=None, "
    "dtype=None, ess=None)",
    "sample": "(problem, sampler=None, *, chains=None, draws=None, warmup=None, seed=None, "
    "init=None, device=None, dtype=None, progress=True, checkpoint=None, compile=None, thin=1, "
    "variables=None, distributed=True, ess=None, seconds=None)",
    "load": "(path)",
    "plot": "(result)",
    "infer_pose": "(keypoints, *, person=None, second=None, second_person=None, focal_length=None, "
    "centre=None, rig=None, noise=None, sampler=None, image_size=None, frame=None, **options)",
    "RandomWalk": "(*, step_size=None)",
    "Independence": "()",
    "EllipticalSlice": "()",
    "LinearSlice": "(*, width=None, step_out=0, reflective=False)",
    "PseudoMarginal": "(parameters=None, *, step_size=None)",
    "Blocks": "(samplers=None)",
    "ABCRejection": "(*, budget=None)",
    "ABCImportance": "(*, budget=None)",
    "evidence": "(problem, method=None, *, chains=None, draws=None, warmup=None, seed=None, "
    "simulated_from=None, device=None, dtype=None, progress=True, compile=None, distributed=None)",
    "Evidence": "(log_z, stderr, lower=None, upper=None)",
    "AIS": "(*, base='fitted', temperatures=None)",
    "SimulatedTempering": "(*, base='fitted', temperatures=100)",
    "GibbsTempering": "(*, base='fitted')",
    "TemperedHMC": "(*, base='fitted')",
    "BlackBox": "(simulate, prior, observed, *, epsilon, replicates=1, vectorised=False, "
    "executor=None)",
    "HamiltonianABC": "(*, likelihood='synthetic', persistent=True, refresh=None, step_size=None, "
    "budget=None, dynamics='sghmc', gradient='auto', perturbations=4, perturbation_size=None)",
    "SyntheticMCMC": "(*, likelihood='synthetic', persistent=True, refresh=None, step_size=None, "
    "budget=None, marginal=False)",
    "Density": "(log_prob, shape, *, constraint=None, support=None)",
    "HMC": "(*, step_size=None, steps=None, trajectory='jittered')",
    "ConstrainedHMC": "(*, step_size=None, steps=None, trajectory='jittered', inner_steps=1, "
    "splitting='auto', projection='auto', block_length=None, mass=None, guidance=None)",
    "ConstrainedLangevin": "(*, step_size=None, mass=None, guidance=None)",
    "ConstrainedMetropolis": "(*, step_size=None, mass=None)",
}
CONSTRAINTS = {
    "Distances": "(pairs, lengths)",
    "Linear": "(matrix, values=0.0)",
    "Orthonormal": "(*blocks)",
    "Sphere": "(radius=1.0)",
}
OPERATORS = {
    "Blur": "(sigma)",
    "Downsample": "(factor)",
    "Greyscale": "(*args, **kwargs)",
    "RandomProjection": "(shape, count, *, seed=0)",
}
SHARED = "--out --sampler --noise --chains --draws --ess --seconds --seed --device --quiet"
FLAGS = {
    "inpaint": f"{SHARED} --model --region --mask --no-prepare --samples",
    "pose": f"{SHARED} --person --samples --second --second-person --focal-length --centre --rig "
    "--frame --image-size",
}
LAYERS = [
    {"errors"},
    {"storage", "arrays", "devices", "order_statistics"},
    {"distributed", "batch", "randomness"},
    {"jit"},
    {"priors"},
    {"generators"},
    {"geometry", "constraints"},
    {"manifolds"},
    {"targets", "probing"},
    {"mcmc"},
    {"adaptation"},
    {"smc"},
    {"modes", "funnels"},
    {"sde"},
    {"samplers"},
    {"results"},
    {"inference"},
    {"models", "operators"},
    {"images", "plotting", "pose"},
    {"cli"},
    {"__init__", "__main__"},
]


def test_the_public_names_are_pinned_and_documented():
    others = {
        "Pose",
        "Result",
        "ModelError",
        "ConvergenceWarning",
        "FitWarning",
        "operators",
        "constraints",
    }
    assert set(dgm.constraints.__all__) == set(CONSTRAINTS)
    assert set(dgm.__all__) == {*SIGNATURES, *others}
    assert set(dgm.operators.__all__) == set(OPERATORS)
    members = {name for name in vars(dgm.Result) if not name.startswith("_")}
    assert members == {
        "completed",
        "failures",
        "fit",
        "inputs",
        "keys",
        "problem",
        "summary",
        "weighted",
        "save",
        "to_arviz",
    }
    assert [x.name for x in fields(Mode) if x.name[0] != "_"] == ["weight", "stderr", "contains"]
    assert {name for name in vars(dgm.Pose) if name[0] != "_"} == {"joint_names", "plot", "save"}
    for equation in (dgm.SDE, dgm.ODE):
        assert {x for x in dir(equation) if x[0] != "_"} == {
            x for x in [*dir(dgm.Generator), "path_times"] if x[0] != "_"
        }
    manual = "".join(
        (ROOT / "docs" / page).read_text() for page in ("interface.md", "inpaint.md", "pose.md")
    )
    flags = " ".join(FLAGS.values()).split()
    assert not [
        name
        for name in [*dgm.__all__, *OPERATORS, *CONSTRAINTS, *members, *flags]
        if name not in manual
    ]


@pytest.mark.parametrize("name", SIGNATURES | OPERATORS | CONSTRAINTS)
def test_signatures(name):
    parameters = inspect.signature(
        getattr(
            dgm.operators if name in OPERATORS else dgm.constraints if name in CONSTRAINTS else dgm,
            name,
        )
    ).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == (SIGNATURES | OPERATORS | CONSTRAINTS)[name]


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys):
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    found = re.findall(r"^  (--[a-z-]+)", capsys.readouterr().out, re.MULTILINE)
    assert set(found) == set(FLAGS[command].split())


def test_imports_point_down():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "dgm_infer").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dgm_infer."):
                assert level[node.module.split(".")[1]] <= level[own], (path, node.module)
