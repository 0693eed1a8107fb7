"""Other people's programs, which some tests need."""

import os
import shutil
import subprocess

import pytest


def program(name):
    """Its path. Without it the test is skipped, or in CI fails. Debian keeps servers off a user's PATH."""
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if found is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{name} is not installed")
    return found


def run_r(script, folder):
    """With base R alone, and without a warning."""
    (folder / "fit.R").write_text(script, encoding="utf-8")
    command = [program("Rscript"), "--vanilla", "--default-packages=stats,utils", "fit.R"]
    env = os.environ | {"LC_ALL": "C.UTF-8"}
    ran = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=120)
    assert (ran.returncode, ran.stderr) == (0, "")
