"""What a client must know to sign in through the server's identity provider."""

from pydantic import Field

from sketchvault.contract.common import Record


class SignOn(Record):
    issuer: str
    audience: str = Field(description="What an access token must be addressed to.")
    client_id: str | None = Field(description="The public client for the device flow, if there is one.")
    scope: str
