"""The whole application."""

from fastapi import FastAPI

from sketchvault.api.app import create_api
from sketchvault.console.app import install_console
from sketchvault.vault.context.installation import Vault


def create_app(vault: Vault) -> FastAPI:
    app = create_api(vault)
    install_console(app)
    return app
