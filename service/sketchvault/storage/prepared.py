"""Statements that SQLAlchemy compiles once, and that then go straight to the driver.

Executing one through SQLAlchemy takes ten times as long as SQLite does, and a small release has forty.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Dialect, Insert, Select, Update
from sqlalchemy.exc import DBAPIError

_Convert = Callable[[Any], Any] | None


@dataclass
class _Compiled:
    sql: str
    parameters: Sequence[tuple[str, _Convert]]
    is_positional: bool
    results: list[_Convert] | None = None
    """Known after the first run, since they depend on the types that the database reports."""


class Prepared:
    """Every value in the statement must be a named parameter."""

    def __init__(self, statement: Select[Any] | Insert | Update) -> None:
        self._statement = statement
        self._by_dialect: dict[str, _Compiled] = {}

    def run(self, connection: Connection, values: Mapping[str, Any]) -> list[Any] | None:
        """Returns the first row, if there is one."""
        dialect, link = connection.dialect, connection.connection
        compiled = self._by_dialect.get(dialect.name) or self._compile(dialect)
        given = [
            values[name] if convert is None else convert(values[name])
            for name, convert in compiled.parameters
        ]
        names = (name for name, _ in compiled.parameters)
        try:
            cursor = link.cursor()
            try:
                cursor.execute(
                    compiled.sql, given if compiled.is_positional else dict(zip(names, given, strict=True))
                )
                description = cursor.description
                row = cursor.fetchone() if description else None
            finally:
                cursor.close()
        except dialect.loaded_dbapi.Error as error:
            if is_lost := dialect.is_disconnect(error, link, None):
                connection.invalidate(error)
            raise DBAPIError.instance(
                compiled.sql,
                None,
                error,
                dialect.loaded_dbapi.Error,
                connection_invalidated=is_lost,
                dialect=dialect,
            ) from error
        if row is None:
            return None
        if compiled.results is None:
            compiled.results = self._result_converters(dialect, description)
        return [
            value if convert is None else convert(value)
            for value, convert in zip(row, compiled.results, strict=True)
        ]

    def _compile(self, dialect: Dialect) -> _Compiled:
        made = self._statement.compile(dialect=dialect)
        names = made.positiontup or list(made.params)
        parameters = [
            (name, made.binds[name].type.dialect_impl(dialect).bind_processor(dialect)) for name in names
        ]
        return self._by_dialect.setdefault(dialect.name, _Compiled(str(made), parameters, dialect.positional))

    def _result_converters(self, dialect: Dialect, description: Sequence[Any]) -> list[_Convert]:
        return [
            column.type.dialect_impl(dialect).result_processor(dialect, reported[1])
            for column, reported in zip(self._statement.exported_columns, description, strict=True)
        ]
