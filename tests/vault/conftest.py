from tests.operations.conftest import _original, servers, stored
from tests.privacy.conftest import dataset, shared_service

__all__ = ["_original", "dataset", "servers", "shared_service", "stored"]
