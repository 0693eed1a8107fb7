"""A session whose look-ups by primary key, most of what a request asks, skip the ORM's query building."""

from functools import cache
from typing import Any, TypeVar

from sqlalchemy import Select, bindparam, inspect, select
from sqlalchemy.orm import Mapper, Session, make_transient_to_detached

Row = TypeVar("Row")


@cache
def _by_key(table: type) -> tuple[Mapper[Any], list[str], Select[Any]]:
    mapper: Mapper[Any] = inspect(table)
    loaded = [each for each in mapper.column_attrs if not each.deferred]
    matches = (column == bindparam(f"key{place}") for place, column in enumerate(mapper.primary_key))
    query = select(*(each.columns[0] for each in loaded)).where(*matches)
    return mapper, [each.key for each in loaded], query


class QuickSession(Session):
    _kept: list[object] | None = None

    def keep_rows(self) -> None:
        """Read no row twice. Only for the holder of the write lock, under which none can change."""
        self._kept = []

    def get(self, entity: type[Row], ident: Any, **options: Any) -> Row | None:  # type: ignore[override]
        mapper, names, query = _by_key(entity)
        key = ident if isinstance(ident, tuple) else (ident,)
        if any(options.values()) or mapper.identity_key_from_primary_key(key) in self.identity_map:
            return super().get(entity, ident, **options)
        if self.autoflush and self.new:
            self.flush()
            return self.get(entity, ident)
        parameters = {f"key{place}": value for place, value in enumerate(key)}
        values = self.connection().execute(query, parameters).first()
        if values is None:
            return None
        row: Row = mapper.class_manager.new_instance()
        vars(row).update(zip(names, values, strict=True))
        make_transient_to_detached(row)
        self.add(row)
        if self._kept is not None:
            self._kept.append(row)
        return row
