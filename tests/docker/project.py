"""The files in docker/, and the programs that check them."""

import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
DOCKER = ROOT / "docker"


def tool(name, *arguments):
    """Runs a program that the dev extra installs, and gives its output."""
    program = Path(sysconfig.get_path("scripts")) / name
    done = subprocess.run([program, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def fresh_copy(parent):
    """docker/ without the secrets and settings of any real deployment in this checkout."""
    return shutil.copytree(DOCKER, parent / "docker", ignore=shutil.ignore_patterns("secrets", ".env"))


def resolve(folder, **settings):
    """The project for these lines of `.env`, in the long form that `docker compose config` prints.

    It knows only the syntax that compose.yaml uses. A test holds it to Compose, where that is installed.
    """
    text = re.sub(
        r"\$\{(\w+):-([^}]*)\}",
        lambda match: str(settings.get(match[1], match[2])),
        (folder / "compose.yaml").read_text(),
    )
    project = yaml.safe_load(text)
    profiles = {"always", *settings.get("COMPOSE_PROFILES", "").split(",")}
    project["services"] = {
        name: _long_form(service, folder, settings)
        for name, service in project["services"].items()
        if profiles.intersection(service.get("profiles", ["always"]))
    }
    for secret in project["secrets"].values():
        secret["file"] = str(folder / secret["file"])
    return project


def _long_form(service, folder, settings):
    from_file = {name: str(value) for name, value in settings.items()} if "env_file" in service else {}
    # YAML reads a variable that was replaced by nothing as null.
    own = {name: "" if value is None else value for name, value in service["environment"].items()}
    return service | {
        "environment": from_file | own,
        "networks": dict.fromkeys(service["networks"]),
        "secrets": [
            {"source": name, "target": f"/run/secrets/{name}"} for name in service.get("secrets", [])
        ],
        "volumes": [_volume(entry, folder) for entry in service.get("volumes", [])],
        "ports": [_port(entry) for entry in service.get("ports", [])],
    }


def _volume(entry, folder):
    if isinstance(entry, dict):
        return entry
    source, target, *mode = entry.split(":")
    kind = "bind" if source.startswith((".", "/")) else "volume"
    volume = {"type": kind, "source": str(folder / source) if kind == "bind" else source, "target": target}
    return volume | {kind: {}} | ({"read_only": True} if mode == ["ro"] else {})


def _port(entry):
    *host, published, target = entry.split(":")
    port = {"mode": "ingress", "protocol": "tcp", "published": published, "target": int(target)}
    return port | ({"host_ip": host[0]} if host else {})
