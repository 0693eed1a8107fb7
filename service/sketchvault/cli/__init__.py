"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import sys

from sketchvault.errors import SketchvaultError


def main() -> None:
    from sketchvault.cli import failures
    from sketchvault.cli.app import app

    try:
        app(prog_name="sketchvault")
    except SketchvaultError as error:
        sys.exit(failures.report(error))
