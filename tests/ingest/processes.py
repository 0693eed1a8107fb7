"""Find the child processes that read files."""

from contextlib import suppress

import psutil


def readers(process):
    found = []
    for child in process.children():
        with suppress(psutil.NoSuchProcess):  # other tests' children come and go
            if "sketchvault.ingest.worker" in child.cmdline():
                found.append(child)
    return found
