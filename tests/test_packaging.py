"""The installed product, away from the checkout."""

import configparser
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
QUICK = ["inpaint", "--chains", "4", "--draws", "8", "--quiet"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_every_package_is_listed():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    found = {".".join(p.parent.relative_to(ROOT).parts) for p in ROOT.glob("dgm_infer/**/*.py")}
    assert set(config["options"]["packages"].split()) == found | {"dgm_infer._pretrained"}


@pytest.fixture
def repository(tmp_path):
    """The working tree, committed to a repository of its own."""
    copy = tmp_path / "repository"
    for folder in ("dgm_infer", "pretrained"):
        shutil.copytree(ROOT / folder, copy / folder)
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
        run("git", *command, cwd=copy)
    return copy


def test_a_wheel_has_the_c_sources(repository):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=repository)
    sources = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("dgm_infer/**/*.[ch]")}
    with zipfile.ZipFile(next(repository.glob("dist/*.whl"))) as wheel:
        assert sources
        assert sources <= set(wheel.namelist())


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_inpaints(source, repository, tmp_path):
    site, requirement = tmp_path / "site", f"git+{repository.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", cwd=repository)
        (requirement,) = repository.glob("dist/*.whl")
    options = ["--no-deps", "--no-build-isolation", "--target", site]
    run(sys.executable, "-m", "pip", "install", *options, requirement)
    environment = os.environ | {"PYTHONPATH": str(site)}
    locate = "from dgm_infer.models.pretrained import *; print(shipped_file('mnist-gan.md'))"
    # Inside a checkout, Python finds its sources ahead of the installed copy.
    for folder, home, command in (
        (tmp_path, site, [site / "bin" / "dgm-infer"]),
        (repository, repository, [sys.executable, "-m", "dgm_infer"]),
    ):
        assert run(sys.executable, "-c", locate, cwd=folder, env=environment).startswith(str(home))
        run(*command, *QUICK, cwd=folder, env=environment)
        assert Image.open(folder / "inpainting.png").width > 1000
    assert (site / "dgm_infer" / "_pretrained" / "pose-example.csv").is_file()
