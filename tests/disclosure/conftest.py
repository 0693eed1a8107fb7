from tests.privacy.conftest import dataset, shared_service

__all__ = ["dataset", "shared_service"]
