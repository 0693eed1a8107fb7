"""Options that many commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sketchvault.settings import Settings

DataDir = Annotated[
    Path | None,
    typer.Option("--data-dir", help="The data folder. Default: $SKETCHVAULT_DATA_DIR or ./sketchvault-data."),
]


def settings_for(data_dir: Path | None) -> "Settings":
    from pydantic import ValidationError

    from sketchvault.errors import Misconfigured
    from sketchvault.settings import Settings

    try:
        return Settings() if data_dir is None else Settings(data_dir=data_dir)
    except ValidationError as error:
        first = error.errors()[0]
        raise Misconfigured(f"SKETCHVAULT_{str(first['loc'][0]).upper()}: {first['msg']}.") from None
