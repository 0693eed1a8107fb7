"""A results table as plain text, HTML and LaTeX. Users' text stays text in each."""

import html
from collections.abc import Sequence
from dataclasses import dataclass

from rich.cells import cell_len

from sketchvault.exports.text import latex_number, latex_text, printable, wrapped


def probability(value: float | None) -> str:
    return "" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


class Summary(str):
    """Text that shows as a table: printed, at the prompt, and in a notebook."""

    _html: str

    def as_text(self) -> str:
        return self[:]

    def as_html(self) -> str:
        return self._html

    def _repr_html_(self) -> str:
        return self._html

    def __repr__(self) -> str:
        return self.as_text()


@dataclass(frozen=True)
class Report:
    """The first cell of a row is a name, and the others are numbers."""

    heading: Sequence[str]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]

    def summary(self) -> Summary:
        summary = Summary(self._text())
        summary._html = self._html()
        return summary

    def _text(self) -> str:
        cells = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

        def line(row: Sequence[str]) -> str:
            name, *numbers = row
            padded = (number.rjust(width) for number, width in zip(numbers, widths[1:], strict=True))
            return "  ".join([name + " " * (widths[0] - cell_len(name)), *padded]).rstrip()

        header, *rows = map(line, cells)
        rule = "-" * (sum(widths) + 2 * len(widths) - 2)
        return "\n".join(
            [*map(wrapped, self.heading), "", header, rule, *rows, rule, *map(wrapped, self.notes)]
        )

    def _html(self) -> str:
        def tag(name: str, text: str, attributes: str = "") -> str:
            return f"<{name}{attributes}>{html.escape(printable(text))}</{name}>"

        def line(row: Sequence[str], cell: str) -> str:
            name = tag("th", row[0], ' style="text-align: left"')
            return f"<tr>{name}{''.join(tag(cell, number) for number in row[1:])}</tr>"

        body = "".join(line(row, "td") for row in self.rows)
        # The classes keep a notebook from reading a name with dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{"".join(tag("p", text) for text in self.heading)}'
            f"<table><thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table>"
            f"{''.join(tag('p', text) for text in self.notes)}</div>"
        )

    def latex(self) -> str:
        """The heading and notes come as comments, for the author's caption."""

        def line(row: Sequence[str], *, numbers: bool) -> str:
            cells = (latex_number(cell) if numbers else latex_text(cell) for cell in row[1:])
            return " & ".join([latex_text(row[0]), *cells]) + r" \\"

        return "\n".join(
            [
                *(f"% {printable(text)}" for text in (*self.heading, *self.notes)),
                rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
                r"\toprule",
                line(self.header, numbers=False),
                r"\midrule",
                *(line(row, numbers=True) for row in self.rows),
                r"\bottomrule",
                r"\end{tabular}",
                "",
            ]
        )
