"""The command tree."""

import typer

from sketchvault.cli import keys, operator

app = typer.Typer(
    help="Sketches of confidential tables, and valid regressions on them.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
app.add_typer(operator.commands)
app.add_typer(keys.commands, name="keys")
