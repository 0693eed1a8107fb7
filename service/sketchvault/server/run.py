"""Starts the server."""

import atexit
import importlib
import os
import shlex
import sys
import threading

import uvicorn
from fastapi import FastAPI

from sketchvault.releases.keys import list_keys
from sketchvault.releases.vault import OPERATOR, Vault
from sketchvault.server.app import create_app
from sketchvault.server.logs import LOG_CONFIG
from sketchvault.settings import Settings

_SHUTDOWN_SECONDS = 25


def app_from_environment() -> FastAPI:
    """What each server process runs."""
    vault = Vault(Settings())
    atexit.register(vault.close)
    threading.Thread(target=_warm_up, daemon=True).start()
    return create_app(vault)


def _warm_up() -> None:
    """Loads in the background what the first request would otherwise wait for."""
    from sketchvault.sketching.kernels import warm_up

    warm_up()
    importlib.import_module("formulaic.parser")


def serve(settings: Settings, *, host: str, port: int, workers: int = 1) -> None:
    with Vault(settings) as vault:  # so that a bad set-up is told once, in plain words
        has_keys = bool(list_keys(vault, OPERATOR))
    print(
        f"Sketchvault is starting at http://{host}:{port}, with its data in {settings.data_dir}",
        file=sys.stderr,
    )
    if not has_keys:
        folder = shlex.quote(str(settings.data_dir))
        print(
            f"There is no key yet. Create one:\n"
            f"  sketchvault keys create NAME --role custodian --data-dir {folder}",
            file=sys.stderr,
        )
    os.environ["SKETCHVAULT_DATA_DIR"] = str(settings.data_dir)
    uvicorn.run(
        f"{__name__}:app_from_environment",
        factory=True,
        host=host,
        port=port,
        workers=workers,
        log_config=LOG_CONFIG,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
    )
