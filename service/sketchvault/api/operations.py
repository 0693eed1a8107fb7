"""Routes for whatever watches over the service."""

from fastapi import APIRouter, Request, Response

from sketchvault.api.gate import Custodian, OpenVault
from sketchvault.api.metrics import MEDIA_TYPE
from sketchvault.api.problems import PROBLEMS
from sketchvault.vault.upkeep.readiness import check_ready
from sketchvault.vault.upkeep.vital_signs import vital_signs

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


@router.get(
    "/metrics",
    response_class=Response,
    responses={
        200: {"description": "Prometheus's text format.", "content": {"text/plain": {}}},
        **{status: PROBLEMS[status] for status in (401, 403, 429, 503)},
    },
)
def metrics(request: Request, vault: OpenVault, actor: Custodian) -> Response:
    """Request counts and times, budgets, jobs and disk space. For custodians: they show what analysts do."""
    return Response(request.app.state.metrics.render(vital_signs(vault, actor)), media_type=MEDIA_TYPE)
