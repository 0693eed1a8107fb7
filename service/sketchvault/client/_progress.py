"""Progress on standard error: a bar at a terminal, one rewritten line in a notebook, else nothing."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

Report = Callable[[str, int, int | None], None]
"""Told what is going on, how much is done, and of how much if that is known."""


@contextmanager
def progress_display(wanted: bool | None) -> Iterator[Report]:
    """`wanted` None means: if somebody is watching."""
    console = Console(stderr=True)
    if wanted is False or not (wanted or console.is_terminal or console.is_jupyter):
        yield lambda *_: None
    else:
        with _bar(console) if console.is_terminal and not console.is_jupyter else _line() as report:
            yield report


@contextmanager
def _bar(console: Console) -> Iterator[Report]:
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        stages: list[tuple[str, int | None]] = []

        def report(what: str, done: int, total: int | None) -> None:
            if stages[-1:] != [(what, total)]:
                stages.append((what, total))
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(what, total=total)
            bar.update(bar.task_ids[0], completed=done)

        yield report


@contextmanager
def _line() -> Iterator[Report]:
    shown = ""

    def report(what: str, done: int, total: int | None) -> None:
        nonlocal shown
        text = f"{what} {done / total:.0%}" if total else what
        if text != shown:
            print("\r" + text.ljust(len(shown)), end="", file=sys.stderr, flush=True)
            shown = text

    try:
        yield report
    finally:
        print("\r" + " " * len(shown), end="\r", file=sys.stderr, flush=True)
