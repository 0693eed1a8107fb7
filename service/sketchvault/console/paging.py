"""A long list of columns, searched and cut into pages."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

Item = TypeVar("Item")

PAGE_LENGTH = 100


@dataclass(frozen=True)
class Shown(Generic[Item]):
    items: Sequence[Item]
    total: int
    """Before the search."""
    page: int
    pages: int


def shown(items: Sequence[Item], query: Mapping[str, str], text: Callable[[Item], str]) -> Shown[Item]:
    """`query` may hold `find` and `page`."""
    wanted, asked = query.get("find", "").strip().casefold(), query.get("page", "")[:9]
    found = [item for item in items if wanted in text(item).casefold()]
    pages = max(math.ceil(len(found) / PAGE_LENGTH), 1)
    page = min(max(int(asked), 1), pages) if asked.isdecimal() else 1
    return Shown(found[(page - 1) * PAGE_LENGTH : page * PAGE_LENGTH], len(items), page, pages)
