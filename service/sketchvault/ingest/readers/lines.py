"""The lines of a text file, counted and held to the limit."""

from collections.abc import Iterator
from itertools import islice
from typing import TextIO

import numpy as np

from sketchvault.errors import TooLarge
from sketchvault.ingest.raw_table import Job
from sketchvault.ingest.readers.header import SAMPLE_ROWS


class Lines:
    """A text file whose line ends all read as \\n, and whose lines are held to the limit."""

    def __init__(self, file: TextIO, job: Job) -> None:
        self._file = file
        self._limit = job.limits.max_line_bytes
        self.read = 0

    def __iter__(self) -> Iterator[str]:
        while line := self._file.readline(self._limit + 1):
            self._count(line.encode())
            yield line.removeprefix("\ufeff") if self.read == 1 else line

    def chunk(self, characters: int) -> bytes:
        text = self._file.read(characters) + self._file.readline(self._limit + 1)
        data = (text if self.read else text.removeprefix("\ufeff")).encode()
        self._count(data)
        return data

    def _count(self, data: bytes) -> None:
        start = 0
        while len(data) - start > self._limit:
            end = data.rfind(b"\n", start, start + self._limit + 1)
            if end < 0:
                line = self.read + data.count(b"\n", 0, start) + 1
                raise TooLarge(
                    f"Line {line:,} is longer than the limit of {self._limit:,} bytes. Is this a table?",
                    code="line_too_long",
                )
            start = end + 1
        ends = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
        self.read += ends + (data[-1:] not in (b"", b"\n"))


def first_lines(lines: Lines, job: Job) -> list[str]:
    head: list[str] = []
    skipped, size = job.options.header_line or 0, 0
    for line in islice(lines, skipped + SAMPLE_ROWS):
        head.append(line)
        size += len(line) if len(head) > skipped else 0
        if size > 2**22 or (size > 2**20 and len(head) > 20):
            break
    return head
