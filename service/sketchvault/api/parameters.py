"""Parameters and answers that several routes share."""

import re
from typing import Annotated, Any

from fastapi import Depends, Header, Path, Query, Response
from pydantic import BaseModel

from sketchvault.contract.common import PRINTABLE
from sketchvault.contract.sketches import Job

Id = Annotated[str, Path(max_length=128, pattern=PRINTABLE)]
Match = Annotated[str | None, Query(max_length=128, pattern=PRINTABLE)]
Limit = Annotated[int, Query(ge=1, le=1000)]

LONGEST_HEADER = 3000
"""By default nginx turns an answer with over 4 KiB of headers into a 502. The usual ones take up to 900."""

ACCEPTED: dict[int | str, dict[str, Any]] = {202: {"model": Job, "description": "Queued, as `Prefer` asked."}}


async def _prefers_async(
    prefer: Annotated[str, Header(description="`respond-async` gives 202 and a job.")] = "",
) -> bool:
    return "respond-async" in re.split(r"[\s,;]+", prefer.lower())


Later = Annotated[bool, Depends(_prefers_async)]


def answer(document: BaseModel, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(document.model_dump_json(), status, headers, "application/json")


def accepted(job: Job) -> Response:
    return answer(job, 202, {"Location": f"/v1/jobs/{job.id}", "Preference-Applied": "respond-async"})
