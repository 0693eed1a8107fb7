"""What users install, run from a folder outside the checkout.

The dependencies are those of the environment under test: only Sketchvault itself is installed anew.
"""

import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tests.harness import environment

CHECKOUT = Path(__file__).resolve().parents[1]
NO_INDEX = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile"]


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_of_checkout(folder):
    folder.mkdir()
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(CHECKOUT / name, folder)
    for name in ("service", "alembic"):
        shutil.copytree(CHECKOUT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    return folder


def wheel(source):
    """Built by way of the source distribution, so that both are shown to be complete."""
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    return next(source.glob("dist/*.whl"))


def git_url(source):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "--no-gpg-sign", "-m", "Add all"]):
        run("git", *arguments, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installation_runs_the_demo(tmp_path, package):
    source = copy_of_checkout(tmp_path / "source")
    venv.create(tmp_path / "venv")
    python = tmp_path / "venv" / "bin" / "python"
    (packages,) = (tmp_path / "venv").glob("lib/*/site-packages")
    # This folder is then searched, but not its own .pth files, one of which leads to the checkout.
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    run(python, "-m", "pip", "install", "--ignore-installed", *NO_INDEX, package(source), cwd=tmp_path)
    shutil.rmtree(source)

    where = run(python, "-c", "import sketchvault; print(sketchvault.__file__)", cwd=tmp_path)
    assert Path(where.strip()).is_relative_to(packages)
    assert "serve" in run(python.with_name("sketchvault"), "--help", cwd=tmp_path)
    shipped = {path.relative_to(packages) for path in (packages / "sketchvault").rglob("*")}
    for path in (CHECKOUT / "service").glob("sketchvault/**/*.*"):
        assert "__pycache__" in path.parts or path.relative_to(CHECKOUT / "service") in shipped

    demo = shutil.copy(CHECKOUT / "examples" / "demo.py", tmp_path)
    output = run(python, demo, cwd=tmp_path)
    assert "simulated" in output.lower()
    assert "2SLS" in output
