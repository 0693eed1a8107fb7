"""Does for a resolved compose project what a Docker engine would, with `buildah run`.

It mounts and listens freely, so it needs namespaces of its own, whose end clears it all. Containers
share that one loopback; each can look up only the services with which it shares a network.
"""

import os
import signal
import subprocess
from pathlib import Path

import psutil

from tests.docker.rehearsal.images import STAND_IN, output
from tests.harness import wait_until

# What the official images provide and Debian's packages do not.
_STAND_IN_FOLDERS = "install -d -m 1777 /data/caddy && install -d -o postgres /var/lib/postgresql/data"
_START_POSTGRES = """
export PGDATA=/var/lib/postgresql/data
if [ ! -s $PGDATA/PG_VERSION ]; then
    initdb -E UTF8 -U "$POSTGRES_USER" --pwfile "$POSTGRES_PASSWORD_FILE" $POSTGRES_INITDB_ARGS
    echo "CREATE DATABASE $POSTGRES_DB" | postgres --single postgres
fi
exec postgres -c "listen_addresses=*"
"""


class Stack:
    def __init__(self, buildah, project, state):
        self.buildah, self.project, self.state = buildah, project, state
        self._containers, self._running = {}, []
        ours = project["services"]["service"]["image"]
        self._images = {
            name: ours if each["image"] == ours else STAND_IN for name, each in project["services"].items()
        }
        self._configs = {image: buildah.config(image) for image in set(self._images.values())}
        for image in self._configs:
            self._create_container(image)

    def _create_container(self, image):
        """One for each image. Its root is read-only, so the services can share it."""
        container = self.buildah("from", "--pull-never", image)
        root = Path(self.buildah("mount", container))
        self._containers[image] = container, root
        setup = _STAND_IN_FOLDERS if image == STAND_IN else "true"
        self.buildah("run", "--isolation", "chroot", "--user", "0", container, "sh", "-c", setup)
        # buildah keeps a file of its own in /run, which only root may write to.
        output("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", root / "run")
        points = [(root / "etc/hosts", False), (root / "etc/hostname", False)]
        for name in (name for name, its in self._images.items() if its == image):
            points += [(root / target[1:], not source.is_file()) for source, target, _ in self._binds(name)]
        for point, is_folder in points:
            (point if is_folder else point.parent).mkdir(parents=True, exist_ok=True)
            point.touch()
        output("mount", "--rbind", root, root)
        output("mount", "-o", "remount,bind,ro", root)

    def root(self, name):
        return self._containers[self._images[name]][1]

    def volume(self, name):
        return self.state / "volumes" / name

    def scratch(self, name, target="/tmp"):
        """The folder behind a service's tmpfs."""
        return self.state / "tmpfs" / name / target.lstrip("/")

    def _binds(self, name):
        service = self.project["services"][name]
        for entry in service["tmpfs"]:
            target, _, options = entry.partition(":")
            folder = self.scratch(name, target)
            if not folder.exists():
                folder.mkdir(parents=True)
                output("mount", "-t", "tmpfs", "-o", f"noexec,nosuid,nodev,{options}", "tmpfs", folder)
            yield folder, target, "rw"
        for secret in service.get("secrets", []):
            yield Path(self.project["secrets"][secret["source"]]["file"]), secret["target"], "ro"
        for entry in service.get("volumes", []):
            source = Path(entry["source"])
            if entry["type"] == "volume":
                source = self.volume(entry["source"])
                if not source.exists():
                    # Kept aside, since the shared root later gains the other services' mount points.
                    seed = source.with_suffix(".seed")
                    if not seed.exists():
                        seed.parent.mkdir(exist_ok=True)
                        output("cp", "-a", self.root(name) / entry["target"].lstrip("/"), seed)
                    output("cp", "-a", seed, source)
                source /= entry["volume"].get("subpath", "")
            yield source, entry["target"], "ro" if entry.get("read_only") else "rw"
        hosts = self.state / f"hosts-{name}"
        peers = [
            peer
            for peer, other in self.project["services"].items()
            if other["networks"].keys() & service["networks"].keys()
        ]
        hosts.write_text(f"127.0.0.1 localhost {' '.join(peers)}\n")
        hosts.chmod(0o644)
        yield hosts, "/etc/hosts", "ro"

    def _command(self, name, command):
        service = self.project["services"][name]
        container, _ = self._containers[self._images[name]]
        options = ["--isolation", "chroot", "--cap-drop", "ALL", "--no-hosts"]
        for source, target, mode in self._binds(name):
            options += ["--volume", f"{source}:{target}:{mode}"]
        for variable, value in service["environment"].items():
            options += ["--env", f"{variable}={value}"]
        if "user" in service:
            options += ["--user", service["user"]]
        for setting, value in service.get("sysctls", {}).items():
            output("sysctl", "-w", f"{setting}={value}")
        run = [*self.buildah.command, "run", *options, container, "--", *command]
        return ["setpriv", "--no-new-privs", *run]

    def run(self, name, *command, check=True, **options):
        """As `docker compose exec`; with no command, the service's own."""
        command = self._command(name, command or self.project["services"][name]["command"])
        options = options or {"stdin": subprocess.DEVNULL}
        done = subprocess.run(command, capture_output=True, timeout=600, **options)
        assert not (check and done.returncode), (done.stdout + done.stderr).decode()
        return done

    def log(self, name):
        return self.state / f"{name}.log"

    def start(self, name):
        """Starts every replica, and waits for the service's own health check."""
        service = self.project["services"][name]
        command = ["sh", "-ec", _START_POSTGRES] if name == "database" else service["command"]
        with self.log(name).open("ab") as log:
            for _ in range(service.get("deploy", {}).get("replicas", 1)):
                process = subprocess.Popen(
                    self._command(name, command), stdin=subprocess.DEVNULL, stdout=log, stderr=log
                )
                self._running.append((name, process))
        wait_until(lambda: process.poll() is not None or self.is_healthy(name), f"{name} to be healthy", 120)
        assert process.poll() is None, self.log(name).read_text()

    def is_healthy(self, name):
        inherited = self._configs[self._images[name]].get("Healthcheck", {}).get("Test")
        test = self.project["services"][name].get("healthcheck", {}).get("test", inherited)
        return test is None or self.run(name, *test[1:], check=False).returncode == 0

    def stop(self, *names):
        """Signals each container's first process, and fails if it outlives its grace period."""
        for name, process in reversed(self._running):
            if name in names and process.poll() is None:
                family = psutil.Process(process.pid).children(recursive=True)
                first = next(child for child in family if child.uids().real != os.getuid())
                first.send_signal(signal.SIGINT if name == "database" else signal.SIGTERM)
                process.wait(40)
