"""The whole application."""

from fastapi import FastAPI

from sketchvault.api.app import create_api
from sketchvault.releases.vault import Vault


def create_app(vault: Vault) -> FastAPI:
    return create_api(vault)
