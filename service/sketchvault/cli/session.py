"""What a command acts on, a server or the local data folder, and the decorator that provides it."""

import dataclasses
import functools
import inspect
import os
import shlex
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sketchvault.cli import failures
from sketchvault.cli.options import DataDir, settings_for
from sketchvault.errors import InvalidInput, SketchvaultError

if TYPE_CHECKING:
    from sketchvault.client import Client, Custodian


@dataclass
class Session:
    url: Annotated[
        str | None, typer.Option(help="A server. Default: $SKETCHVAULT_URL, or else the data folder.")
    ] = None
    token: Annotated[
        str | None, typer.Option(help="For a server. Default: $SKETCHVAULT_TOKEN, which is safer.")
    ] = None
    data_dir: DataDir = None
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")] = False
    _client: "Client | None" = field(default=None, init=False)
    _opened: ExitStack = field(default_factory=ExitStack, init=False)

    @property
    def server(self) -> str | None:
        """An option that was typed beats the environment."""
        if self.url and self.data_dir:
            raise InvalidInput("Give --url or --data-dir, not both.")
        server = None if self.data_dir else self.url or os.environ.get("SKETCHVAULT_URL") or None
        if self.token and not server:
            raise InvalidInput("--token is for a server. Give --url too.")
        return server

    def open(self, *, create: bool = False) -> "Client":
        """`create`: a data folder may be made. Other commands would only find it empty."""
        if self._client is None:
            if server := self.server:
                from sketchvault.client import Client

                remote = Client(server, self.token, retry_seconds=_retry_seconds())
                self._client = self._opened.enter_context(remote)
            else:
                from sketchvault.cli.local import open_folder

                self._client = self._opened.enter_context(open_folder(settings_for(self.data_dir), create))
        return self._client

    @property
    def client(self) -> "Client":
        return self.open()

    @property
    def custodian(self) -> "Custodian":
        return self.open().custodian

    def spell(self, *words: object, here: bool = True) -> str:
        """A command to suggest, quoted for the shell. `here`: it acts on what this one does."""
        place = ["--url", self.url] if self.url else ["--data-dir", self.data_dir] if self.data_dir else []
        return shlex.join(map(str, ["sketchvault", *words, *(place if here else [])]))

    def close(self) -> None:
        self._opened.close()


def _retry_seconds() -> int:
    given = os.environ.get("SKETCHVAULT_RETRY_SECONDS") or "30"
    if not given.isdecimal():
        raise InvalidInput("SKETCHVAULT_RETRY_SECONDS must be a whole number of seconds.")
    return int(given)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Spread each parameter that is a dataclass into options. The first is a `Session`."""
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {
        name: each.annotation for name, each in own.items() if dataclasses.is_dataclass(each.annotation)
    }
    members = {name: _parameters_of(group) for name, group in reversed(groups.items())}
    spread = [each for name, each in own.items() if name not in groups]
    spread += [each for parameters in members.values() for each in parameters]

    @functools.wraps(function)
    def run(**given: Any) -> None:
        for name, parameters in members.items():
            given[name] = groups[name](**{each.name: given.pop(each.name) for each in parameters})
        session: Session = given["session"]
        try:
            function(**given)
        except BrokenPipeError:
            raise  # as after `| head`; Typer ends quietly
        except OSError as error:
            unusable = InvalidInput(f"{error.filename or 'A file'}: {error.strerror}.", code="file_error")
            raise typer.Exit(failures.report(unusable, as_json=session.as_json)) from None
        except SketchvaultError as error:
            raise typer.Exit(failures.report(error, as_json=session.as_json)) from None
        finally:
            session.close()

    keywords = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in spread]
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in keywords}
    return run


@functools.cache
def _parameters_of(group: type) -> list[inspect.Parameter]:
    return list(inspect.signature(group).parameters.values())
