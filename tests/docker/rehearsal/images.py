"""Builds the images with buildah, on bases from debootstrap, so that no image registry is needed."""

import ast
import json
import shutil
import ssl
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.docker.project import ROOT

BASE = "localhost/sketchvault-base"
STAND_IN = "localhost/sketchvault-stand-in"
_NETWORK_SETTINGS = {"index-url", "extra-index-url", "proxy", "trusted-host", "timeout", "default-timeout"}


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


class Buildah:
    """With a store of its own in `work`."""

    def __init__(self, work):
        self.work = work
        store = ["--root", work / "images", "--runroot", work / "run"]
        self.command = ["buildah", "--storage-driver", "vfs", *store]

    def __call__(self, *arguments):
        return output(*self.command, *arguments)

    def has(self, image):
        return f"{image}:latest" in self("images", "--format", "{{.Name}}:{{.Tag}}").split()

    def config(self, image):
        return json.loads(self("inspect", "--type", "image", image))["Docker"]["config"]


def _mirror():
    wanted = ["Origin: Debian", "Label: Debian", "Identifier: Packages"]
    mirrors = output("apt-get", "indextargets", "--format", "$(REPO_URI)", *wanted).split()
    assert mirrors, "apt knows no Debian mirror: run apt-get update"
    return mirrors[0]


def _bootstrap(buildah, image, suite, packages, *settings):
    if buildah.has(image):
        return
    print(f"Making {image} from Debian {suite}. Later runs reuse it.", flush=True)
    container = buildah("from", "scratch")
    root = Path(buildah("mount", container))
    options = ["--variant=minbase", f"--include={packages}"]
    output("unshare", "--mount", "debootstrap", *options, suite, root, _mirror())
    shutil.rmtree(root / "var/cache/apt/archives")
    buildah("config", *settings, container)
    buildah("commit", "--quiet", "--rm", "--format", "docker", container, image)


def make_bases(buildah):
    """One in place of the Python image, and one in place of PostgreSQL's and Caddy's."""
    path = "PATH=/usr/sbin:/usr/bin:/sbin:/bin"
    _bootstrap(buildah, BASE, "bookworm", "python3,python3-venv,ca-certificates", "--env", path)
    postgres_path = f"{path}:/usr/lib/postgresql/17/bin"
    _bootstrap(buildah, STAND_IN, "trixie", "postgresql-17,caddy", "--env", postgres_path)


def _pip_settings():
    """How this machine's pip reaches its index. Folders of wheels would not exist in the build."""
    settings = {"cert": ssl.get_default_verify_paths().cafile}
    lines = output(sys.executable, "-m", "pip", "config", "list").splitlines()
    for line in sorted(lines, key=lambda line: line.startswith(":env:")):
        name, _, quoted = line.partition("=")
        name, words = name.rpartition(".")[2], ast.literal_eval(quoted).split()
        words = [word for word in words if not word.startswith("file:")]
        if words and name in _NETWORK_SETTINGS | {"cert"}:
            settings[name] = " ".join(words)
    return settings


def build(buildah, service):
    """The image of a compose service, from this checkout. The mounts last for the build only."""
    settings = _pip_settings()
    certificates, settings["cert"] = settings["cert"], "/etc/build-certificates.pem"
    with tempfile.NamedTemporaryFile("w") as pip_conf:
        pip_conf.write("[global]\n" + "".join(f"{name} = {value}\n" for name, value in settings.items()))
        pip_conf.flush()
        buildah(
            "build",
            *("--isolation", "chroot", "--format", "docker", "--pull-never", "--quiet"),
            *("--build-arg", f"BASE_IMAGE={BASE}"),
            *("--volume", f"{pip_conf.name}:/etc/pip.conf:ro"),
            *("--volume", f"{certificates}:{settings['cert']}:ro"),
            *("--file", ROOT / service["build"]["dockerfile"], "--tag", service["image"]),
            ROOT,
        )
    buildah("rmi", "--prune")
