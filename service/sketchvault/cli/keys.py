"""Commands for keys."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sketchvault.cli import output
from sketchvault.cli.session import Session, command

if TYPE_CHECKING:
    from sketchvault.contract.oversight import NewKey

commands = typer.Typer(help="Create, list, rotate and revoke keys.", no_args_is_help=True)

KeyId = Annotated[str, typer.Argument(metavar="ID", help="As `keys list` shows it.", show_default=False)]


def _print_token(session: Session, key: "NewKey") -> None:
    if not output.printed_json(session, key):
        print(key.token)


@commands.command()
@command
def create(
    session: Session,
    name: Annotated[str, typer.Argument(help="Its holder, as policies list them.", show_default=False)],
    role: Annotated[Literal["custodian", "analyst"], typer.Option(show_default=False)],
    expires_in_days: Annotated[float | None, typer.Option(help="Default: it never expires.")] = None,
) -> None:
    """Print a new key's token, alone, on standard output. It cannot be shown again."""
    custodian = session.open(create=True).custodian
    _print_token(session, custodian.create_key(name, role, expires_in_days=expires_in_days))


@commands.command("list")
@command
def list_keys(session: Session) -> None:
    """List all keys, revoked ones included."""
    found = session.custodian.list_keys()
    if not output.printed_json(session, found):
        output.table(
            ["id", "name", "role", "created (UTC)", "expires", "revoked"],
            [[key.id, key.name, key.role, key.created_at, key.expires_at, key.revoked_at] for key in found],
            if_empty="There are no keys yet.",
        )


@commands.command()
@command
def rotate(session: Session, key: KeyId) -> None:
    """Revoke a key, and print its successor's token."""
    _print_token(session, session.custodian.rotate_key(key))


@commands.command()
@command
def revoke(session: Session, key: KeyId) -> None:
    """Revoke a key at once."""
    revoked = session.custodian.revoke_key(key)
    if not output.printed_json(session, revoked):
        output.say(f"{revoked.name}'s key {revoked.id} is revoked.")
