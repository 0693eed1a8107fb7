"""Commands for keys."""

from enum import StrEnum
from typing import Annotated

import typer

from sketchvault.cli.options import DataDir, settings_for

commands = typer.Typer(help="Create, list, rotate and revoke keys.", no_args_is_help=True)


class Role(StrEnum):
    custodian = "custodian"
    analyst = "analyst"


@commands.command()
def create(name: str, role: Annotated[Role, typer.Option()], data_dir: DataDir = None) -> None:
    """Print a new key's token, alone, on standard output."""
    from sketchvault.contract.oversight import KeyRequest
    from sketchvault.releases.keys import create_key
    from sketchvault.releases.vault import OPERATOR, Vault

    with Vault(settings_for(data_dir)) as vault:
        typer.echo(create_key(vault, OPERATOR, KeyRequest(name=name, role=role.value)).token)
