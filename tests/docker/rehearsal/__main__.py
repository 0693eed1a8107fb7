"""Builds the image and runs the compose file's services from it, without Docker. Needs root.

python -m tests.docker.rehearsal [--work FOLDER] [--no-build]
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.docker.project import DOCKER, resolve
from tests.docker.rehearsal import images


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument(
        "--work",
        type=Path,
        default=Path.home() / ".cache" / "sketchvault-rehearsal",
        help="keeps the base images between runs, and the logs of the last one",
    )
    parser.add_argument("--no-build", action="store_true", help="reuse the last run's image too")
    options = parser.parse_args()
    if os.geteuid() != 0 or not all(map(shutil.which, ("buildah", "debootstrap", "ip", "openssl", "sysctl"))):
        sys.exit("Run this as root, after: apt-get install buildah debootstrap iproute2 openssl procps")

    work = options.work.resolve()
    work.mkdir(parents=True, exist_ok=True)
    os.umask(0o022)
    os.environ["TMPDIR"] = str(work)  # where buildah keeps pip's cache
    buildah = images.Buildah(work)
    buildah("rm", "--all")
    images.make_bases(buildah)
    if not options.no_build:
        print("Building the image.", flush=True)
        images.build(buildah, resolve(DOCKER)["services"]["service"])
    # With namespaces of its own, the run has only a loopback, and leaves no process or mount behind.
    apart = ["unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
    status = subprocess.call([*apart, sys.executable, "-m", "tests.docker.rehearsal.steps", work])
    buildah("rm", "--all")
    sys.exit(status)


main()
