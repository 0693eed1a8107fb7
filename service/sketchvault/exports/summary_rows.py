"""A summary's figures in the order of a table's rows."""

from collections.abc import Iterator
from typing import NamedTuple

from sketchvault.contract.summaries import GroupSummary
from sketchvault.inference.describing import Figure


class Row(NamedTuple):
    statistic: str
    term: str
    figure: Figure | None


def rows_of(group: GroupSummary) -> Iterator[Row]:
    """Every group of a summary has the same rows."""
    yield Row("count", "", group.count)
    for each in group.terms:
        yield Row("mean", each.term, each.mean)
        yield Row("sd", each.term, each.sd)
    for cell in group.shares:
        yield Row("share", f"{cell.term}[{cell.level}]", cell.share)
    for pair in group.correlations:
        yield Row("correlation", f"{pair.first}, {pair.second}", pair.correlation)
