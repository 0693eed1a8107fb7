"""Routes for whatever watches over the service."""

from fastapi import APIRouter

from sketchvault.api.gate import OpenVault
from sketchvault.api.problems import PROBLEMS
from sketchvault.releases.health import check_ready

router = APIRouter(tags=["operations"])


@router.get("/healthz")
async def alive() -> dict[str, str]:
    """The process answers."""
    return {"status": "ok"}


@router.get("/readyz", responses={503: PROBLEMS[503]})
def ready(vault: OpenVault) -> dict[str, str]:
    """The database and the data folder can be used."""
    check_ready(vault)
    return {"status": "ok"}
