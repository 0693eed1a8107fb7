from tests.api.conftest import loaded

__all__ = ["loaded"]
