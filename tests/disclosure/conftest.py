from tests.privacy.conftest import dataset, shared_service
from tests.vault.jobs.conftest import scans

__all__ = ["dataset", "scans", "shared_service"]
