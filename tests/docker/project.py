"""The files in docker/, as Compose itself reads them."""

import json
import os
import shutil
import subprocess
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DOCKER = ROOT / "docker"


def tool(name, *arguments, **options):
    """Runs a program that the dev extra installs, and gives its output."""
    program = Path(sysconfig.get_path("scripts")) / name
    done = subprocess.run([program, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def fresh_copy(parent):
    """docker/ without the secrets and settings of any real deployment in this checkout."""
    return shutil.copytree(DOCKER, parent / "docker", ignore=shutil.ignore_patterns("secrets", ".env"))


def resolve(folder, **settings):
    """The project with anchors, variables and profiles worked out, for these lines of `.env`."""
    (folder / ".env").write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    environment = {"PATH": os.defpath, "HOME": str(folder.parent)}
    return json.loads(tool("docker-compose", "config", "--format", "json", cwd=folder, env=environment))
