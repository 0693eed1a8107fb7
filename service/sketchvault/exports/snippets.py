"""Code that fits a downloaded sketch in Python, R and Stata, and gives the server's numbers.

Column names are users' text, so they appear only inside string literals, never in comments or as symbols.
"""

from collections.abc import Iterable, Iterator, Sequence

from pydantic import Field

from sketchvault.contract.common import Record
from sketchvault.contract.sketches import SketchInfo
from sketchvault.exports.languages import python, r, stata
from sketchvault.inference.model import INTERCEPT, Model
from sketchvault.sketching.methods import SAMPLING


class Snippets(Record):
    """Code to paste, right for one sketch's own columns."""

    python: str = Field(description="Reads the CSV download.")
    r: str = Field(description="Reads the CSV download, with base R alone.")
    stata: str = Field(description="Reads the dta download.")


def snippets(info: SketchInfo) -> Snippets:
    model = info.model or _stand_in_model(info.columns)

    def script(comment: str, paragraphs: Iterable[str]) -> str:
        advice = "\n".join(f"{comment} {line}" for line in _advice(info))
        return "\n\n".join([advice, *paragraphs]) + "\n"

    return Snippets(
        python=script("#", python.paragraphs(info, model)),
        r=script("#", r.paragraphs(info, model)),
        stata=script("*", stata.paragraphs(info, model)),
    )


def _stand_in_model(columns: Sequence[str]) -> Model:
    outcome = next((name for name in columns if name != INTERCEPT), INTERCEPT)
    return Model(outcome, tuple(name for name in columns if name != outcome))


def _advice(info: SketchInfo) -> Iterator[str]:
    yield f"Sketch {info.id}."
    if info.absorbed and not info.absorbed.columns:
        yield "Add no constant: the columns are residuals, with the intercept and the absorbed terms"
        yield "taken out. The coefficients are those of the long regression, and R-squared is within."
    else:
        yield "Add no constant: the column Intercept stands in for it."
    if info.absorbed and info.absorbed.columns:
        yield "A private sketch keeps the absorbed terms' columns, so their coefficients show here."
    yield "Take no logs, powers, dummies, weights or subsets of these rows: ask for a new sketch."
    if info.privacy:
        yield "The rows carry privacy noise, so plain OLS or 2SLS on them is biased. This code"
        yield "subtracts the noise matrix W, and its standard errors allow for the noise."
    elif info.method in SAMPLING:
        yield "A row sample keeps the data's heteroskedasticity, so the errors are robust (HC1)."
    else:
        yield "Classical errors are right on a projection, even if the data are heteroskedastic."
    if info.model is None:
        yield "This sketch has no model of its own. The roles below are an example: edit them."
