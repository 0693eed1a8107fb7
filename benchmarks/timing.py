"""Measuring and printing, shared by the benchmarks."""

import argparse
import os
import platform
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Timing:
    """Medians, in seconds. `cpu` adds up this process's threads."""

    wall: float
    cpu: float

    def times(self, factor: float) -> "Timing":
        return Timing(self.wall * factor, self.cpu * factor)


def measure(task: Callable[[], object], repeats: int = 5, *, warm: bool = True) -> Timing:
    return measure_together({"": task}, repeats, warm=warm)[""]


def measure_together(
    tasks: Mapping[str, Callable[[], object]], repeats: int = 5, *, warm: bool = True
) -> dict[str, Timing]:
    """Time the tasks in turns, so that a slow spell of the machine falls on them all."""
    walls: dict[str, list[float]] = {name: [] for name in tasks}
    cpus: dict[str, list[float]] = {name: [] for name in tasks}
    for turn in range(-1 if warm else 0, repeats):
        for name, task in tasks.items():
            wall, cpu = time.perf_counter(), time.process_time()
            task()
            if turn >= 0:
                walls[name].append(time.perf_counter() - wall)
                cpus[name].append(time.process_time() - cpu)
    return {name: Timing(statistics.median(walls[name]), statistics.median(cpus[name])) for name in tasks}


def hardware() -> str:
    processor, info = platform.machine(), Path("/proc/cpuinfo")
    if info.exists():
        lines = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        processor = next((line.partition(":")[2].strip() for line in lines), processor)
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A Markdown table that also lines up in a terminal."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, ["-" * width for width in widths], *rows):
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |")
    print(flush=True)


def verdict(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else 'MISSED'}"


def parse_options(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=5, help="timed runs behind each median")
    parser.add_argument("--scale", type=float, default=1, help="share of the work; targets assume 1")
    return parser.parse_args()
