"""Commands for whoever runs the server, on its own machine."""

from typing import Annotated

import typer

from sketchvault.cli.options import DataDir, settings_for

commands = typer.Typer()


@commands.command()
def serve(
    data_dir: DataDir = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535)] = 8000,
    workers: Annotated[int, typer.Option(min=1, help="Server processes.")] = 1,
) -> None:
    """Run the service. A first run creates the data folder, the master key and the database."""
    from sketchvault.server.run import serve

    serve(settings_for(data_dir), host=host, port=port, workers=workers)


@commands.command()
def migrate(data_dir: DataDir = None) -> None:
    """Create the database's schema, or bring it up to date."""
    from sketchvault.releases.vault import Vault

    Vault(settings_for(data_dir), upgrade=True).close()
    typer.echo("The database is up to date.")
