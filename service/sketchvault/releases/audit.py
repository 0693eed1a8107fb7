"""Reading and exporting the ledger."""

import csv
import io
import json
from collections.abc import Iterator
from typing import Literal

from sketchvault.contract.common import Page
from sketchvault.contract.downloads import spreadsheet_safe
from sketchvault.contract.oversight import LedgerEntry
from sketchvault.releases.vault import Actor, Vault
from sketchvault.storage.ledger import LedgerFilter
from sketchvault.storage.models import LedgerRow

ExportFormat = Literal["jsonl", "csv"]


def read_ledger(
    vault: Vault,
    actor: Actor,
    where: LedgerFilter,
    *,
    cursor: int | None = None,
    limit: int = 100,
    newest_first: bool = False,
) -> Page[LedgerEntry]:
    actor.require_custodian()
    query = where.query().order_by(LedgerRow.seq.desc() if newest_first else LedgerRow.seq).limit(limit + 1)
    if cursor is not None:
        query = query.where(LedgerRow.seq < cursor if newest_first else LedgerRow.seq > cursor)
    with vault.database.read() as session:
        items = [LedgerEntry.model_validate(row, from_attributes=True) for row in session.scalars(query)]
    return Page(items=items[:limit], next=str(items[limit - 1].seq) if len(items) > limit else None)


def export_ledger(vault: Vault, actor: Actor, where: LedgerFilter, format: ExportFormat) -> Iterator[str]:
    actor.require_custodian()

    def chunks() -> Iterator[str]:
        if format == "csv":
            yield _csv_line(list(LedgerEntry.model_fields))
        cursor: str | None = "0"
        while cursor is not None:
            page = read_ledger(vault, actor, where, cursor=int(cursor), limit=1000)
            yield "".join(_line(entry, format) for entry in page.items)
            cursor = page.next

    return chunks()


def _line(entry: LedgerEntry, format: ExportFormat) -> str:
    fields = entry.model_dump(mode="json")
    if format == "jsonl":
        return json.dumps(fields) + "\n"
    fields["details"] = json.dumps(fields["details"])
    return _csv_line(["" if value is None else str(value) for value in fields.values()])


def _csv_line(fields: list[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(map(spreadsheet_safe, fields))
    return line.getvalue()
