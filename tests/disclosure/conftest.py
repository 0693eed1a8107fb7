from tests.jobs.conftest import scans
from tests.privacy.conftest import dataset, shared_service

__all__ = ["dataset", "scans", "shared_service"]
