"""The clearing of leftovers."""

import logging
import threading

from sketchvault.storage.scrubbing import scrub
from sketchvault.storage.store import sweep
from sketchvault.vault.context.installation import Vault

_SWEEP_SECONDS = 30.0

log = logging.getLogger(__name__)


class Sweeper(threading.Thread):
    """Frees the room that a failed write or a dead process took, and finishes a scrub that had to wait."""

    def __init__(self, vault: Vault) -> None:
        super().__init__(name="sweeper", daemon=True)
        self._vault = vault
        self._stopping = threading.Event()

    def run(self) -> None:
        while not self._stopping.wait(_SWEEP_SECONDS):
            try:
                sweep(self._vault.store)
                scrub(self._vault.store)
            except Exception:
                log.exception("sweep failed")

    def stop(self) -> None:
        self._stopping.set()
        self.join()
