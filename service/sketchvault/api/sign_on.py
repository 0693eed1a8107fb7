"""The route that tells a client where to sign in."""

from fastapi import APIRouter

from sketchvault.api.gate import OpenVault
from sketchvault.api.problems import PROBLEMS
from sketchvault.contract.sign_on import SignOn
from sketchvault.errors import NotFound

router = APIRouter(tags=["operations"])


@router.get("/sso", responses={404: PROBLEMS[404]})
async def sign_on(vault: OpenVault) -> SignOn:
    """The identity provider whose access tokens this server takes. It needs no key."""
    settings = vault.settings
    if settings.oidc_issuer is None or settings.oidc_audience is None:
        raise NotFound("This server has no single sign-on. Ask the custodian for a key.", code="no_provider")
    # A client with a secret cannot be used from an analyst's machine.
    public = settings.oidc_client_id if settings.oidc_client_secret is None else None
    return SignOn(
        issuer=settings.oidc_issuer,
        audience=settings.oidc_audience,
        client_id=settings.oidc_device_client_id or public,
        scope=settings.oidc_scopes,
    )
