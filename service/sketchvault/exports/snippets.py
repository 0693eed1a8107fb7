"""Code that fits a downloaded sketch in Python, R and Stata, and gives the server's numbers.

Column names are users' text, so they appear only inside string literals, never in comments or as symbols.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

from pydantic import Field

from sketchvault.contract.common import Record
from sketchvault.contract.sketches import SketchInfo
from sketchvault.exports.downloads import file_name, stata_names
from sketchvault.inference.model import INTERCEPT, Model
from sketchvault.sketching.methods import SAMPLING

_LINE_CHARS = 88
_ROLES = ("exogenous", "endogenous", "instruments")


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
        python=script("#", _python(info, model)),
        r=script("#", _r(info, model)),
        stata=script("*", _stata(info, model)),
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


def _wrapped(start: str, items: Iterable[str], end: str) -> str:
    """A list over short lines. R's console cuts off a long one."""
    lines = [start]
    for position, item in enumerate(items):
        if position and len(lines[-1]) + len(item) > _LINE_CHARS:
            lines[-1] += ","
            lines.append(f"    {item}")
        else:
            lines[-1] += f", {item}" if position else item
    return "\n".join(lines) + end


def _noise_entries(info: SketchInfo, assign: str, *, first: int) -> str:
    """Assignments of W's non-zero entries. Dummies have only a diagonal one, so they are few."""
    rows = info.privacy.noise if info.privacy else []
    return "\n".join(
        f"W[{i}, {j}] {assign} " + (f"W[{j}, {i}] {assign} " if j > i else "") + repr(value)
        for i, row in enumerate(rows, first)
        for j, value in enumerate(row, first)
        if value and j >= i
    )


def _roles(info: SketchInfo, model: Model, vector: Callable[[str, Sequence[str]], str]) -> str:
    roles = _ROLES if model.endogenous or info.privacy else _ROLES[:1]
    return "\n".join(vector(role, getattr(model, role)) for role in roles)


_PYTHON_INDEPENDENT = '''
def independent(names, after=()):
    """Leaves out a column that earlier ones span, such as a dummy that a filter emptied."""
    r = np.linalg.qr(sketch[[*after, *names]], mode="r")
    kept = abs(r.diagonal()) > 1e-9 * np.linalg.norm(r, axis=0)
    return [name for name, keep in zip(names, kept[len(after):]) if keep]
'''

_PYTHON_IV = """exogenous = independent(exogenous)
fit = IV2SLS(
    sketch[outcome],
    sketch[exogenous] if exogenous else None,
    sketch[independent(endogenous, exogenous)],
    sketch[independent(instruments, exogenous)],
).fit(cov_type="{cov}", debiased=True)
results = pd.DataFrame({{"estimate": fit.params, "std_error": fit.std_errors}})"""

_PYTHON_OLS = """X = sketch[independent(exogenous)]
fit = sm.OLS(sketch[outcome], X).fit(cov_type="{cov}", use_t=True)
results = pd.DataFrame({{"estimate": fit.params, "std_error": fit.bse}})"""

_PYTHON_PRIVATE = """y = columns.index(outcome)
x = [columns.index(name) for name in exogenous + endogenous]
z = [columns.index(name) for name in exogenous + instruments]
S = sketch.to_numpy().T @ sketch.to_numpy()
H = S - W
used = sorted({y, *x, *z})
np.linalg.cholesky(H[np.ix_(used, used)])  # fails if the noise swamps the signal
first_stage = np.linalg.solve(H[np.ix_(z, z)], H[np.ix_(z, x)])
B = np.linalg.solve(H[np.ix_(x, z)] @ first_stage, first_stage.T)
b = B @ H[z, y]
v = np.zeros(len(columns))
v[y], v[x] = 1, -b
Sv = S @ v
V = B @ (v @ Sv * S[np.ix_(z, z)] + np.outer(Sv[z], Sv[z])) @ B.T / (len(sketch) - len(x))
results = pd.DataFrame({"estimate": b, "std_error": V.diagonal() ** 0.5}, exogenous + endogenous)"""


def _python(info: SketchInfo, model: Model) -> Iterator[str]:
    def vector(name: str, items: Sequence[str]) -> str:
        return _wrapped(f"{name} = [", map(repr, items), "]")

    robust = info.method in SAMPLING
    if info.privacy:
        library = ""
        fitting = [f"W = np.zeros((len(columns), len(columns)))\n{_noise_entries(info, '=', first=0)}"]
        fitting.append(_PYTHON_PRIVATE)
    elif model.endogenous:
        library = "\nfrom linearmodels.iv import IV2SLS"
        fitting = [_PYTHON_INDEPENDENT, _PYTHON_IV.format(cov="robust" if robust else "unadjusted")]
    else:
        library = "\nimport statsmodels.api as sm"
        fitting = [_PYTHON_INDEPENDENT, _PYTHON_OLS.format(cov="HC1" if robust else "nonrobust")]
    yield f"import numpy as np\nimport pandas as pd{library}"
    yield (
        f"{vector('columns', info.columns)}\n"
        f"sketch = pd.read_csv({file_name(info, 'csv')!r}, header=0, names=columns)\n"
        f"outcome = {model.outcome!r}\n{_roles(info, model, vector)}"
    )
    yield from fitting
    yield "print(results)"


_R_OLS = """X <- sketch[, exogenous, drop = FALSE]
fit <- lm(sketch[, outcome] ~ 0 + X)
names(fit$coefficients) <- exogenous
results <- coef(summary(fit))"""

_R_TWO_STAGES = """X <- sketch[, c(exogenous, endogenous), drop = FALSE]
fitted <- qr.fitted(qr(sketch[, c(exogenous, instruments), drop = FALSE]), X)"""

_R_ONE_STAGE = "X <- fitted <- sketch[, exogenous, drop = FALSE]"

_R_ESTIMATE = """fit <- lm(sketch[, outcome] ~ 0 + fitted)
kept <- !is.na(coef(fit))
b <- setNames(coef(fit), colnames(X))[kept]
e <- drop(sketch[, outcome] - X[, kept, drop = FALSE] %*% b)
bread <- summary(fit)$cov.unscaled
df <- nrow(sketch) - length(b)"""

_R_CLASSICAL = "V <- bread * sum(e^2) / df"
_R_ROBUST = "V <- bread %*% crossprod(fitted[, kept, drop = FALSE] * e) %*% bread * nrow(sketch) / df"

_R_PRIVATE = """y <- match(outcome, columns)
x <- match(c(exogenous, endogenous), columns)
z <- match(c(exogenous, instruments), columns)
S <- crossprod(sketch)
H <- S - W
used <- unique(c(y, x, z))
invisible(chol(H[used, used]))  # fails if the noise swamps the signal
first_stage <- chol2inv(chol(H[z, z])) %*% H[z, x, drop = FALSE]
B <- chol2inv(chol(H[x, z, drop = FALSE] %*% first_stage)) %*% t(first_stage)
b <- setNames(drop(B %*% H[z, y]), columns[x])
v <- replace(numeric(length(columns)), c(y, x), c(1, -b))
Sv <- drop(S %*% v)
df <- nrow(sketch) - length(b)
V <- B %*% (sum(v * Sv) * S[z, z] + tcrossprod(Sv[z])) %*% t(B) / df"""

_R_TABLE = """se <- unname(sqrt(diag(V)))
results <- cbind(Estimate = b, `Std. Error` = se, `t value` = b / se,
                 `Pr(>|t|)` = 2 * pt(-abs(b / se), df))"""


def _r_string(text: str) -> str:
    def escaped(character: str) -> str:
        if character in '"\\':
            return "\\" + character
        # R's strings cannot hold a NUL.
        return character if character.isprintable() else f"\\U{{{ord(character) or 0xFFFD:x}}}"

    return '"' + "".join(map(escaped, text)) + '"'


def _r(info: SketchInfo, model: Model) -> Iterator[str]:
    def vector(name: str, items: Sequence[str]) -> str:
        return _wrapped(f"{name} <- c(", map(_r_string, items), ")")

    yield (
        f"{vector('columns', info.columns)}\n"
        f"sketch <- as.matrix(read.csv({_r_string(file_name(info, 'csv'))}, check.names = FALSE))\n"
        "colnames(sketch) <- columns\n"
        f"outcome <- {_r_string(model.outcome)}\n{_roles(info, model, vector)}"
    )
    robust = info.method in SAMPLING
    if info.privacy:
        yield f"W <- matrix(0, length(columns), length(columns))\n{_noise_entries(info, '<-', first=1)}"
        yield f"{_R_PRIVATE}\n{_R_TABLE}"
    elif model.endogenous or robust:
        stages = _R_TWO_STAGES if model.endogenous else _R_ONE_STAGE
        yield "\n".join([stages, _R_ESTIMATE, _R_ROBUST if robust else _R_CLASSICAL, _R_TABLE])
    else:
        yield _R_OLS
    yield "printCoefmat(results)"


_MATA_PRIVATE = """S = quadcross(A, A)
H = S - W
first_stage = cholsolve(H[z, z], H[z, x])
B = cholsolve(makesymmetric(H[x, z] * first_stage), first_stage')
b = B * H[z, y]
v = J(cols(A), 1, 0)
v[y] = 1
v[x'] = -b
Sv = S * v
df = rows(A) - cols(x)
V = B * ((v' * Sv) * S[z, z] + Sv[z'] * Sv[z']') * B' / df
terms = (J(cols(x), 1, ""), columns[x]')
st_matrix("b", b')
st_matrix("V", makesymmetric(V))
st_matrixcolstripe("b", terms)
st_matrixcolstripe("V", terms)
st_matrixrowstripe("V", terms)
st_local("df", strofreal(df, "%12.0f"))
end"""


def _stata(info: SketchInfo, model: Model) -> Iterator[str]:
    variables = dict(zip(info.columns, stata_names(info.columns), strict=True))

    def varlist(*columns: str) -> str:
        return " ".join(variables[column] for column in columns)

    def positions(*columns: str) -> str:
        return "(" + ", ".join(str(info.columns.index(column) + 1) for column in columns) + ")"

    yield f'use "{file_name(info, "dta")}", clear\n* Each variable\'s label is its name in the sketch.'
    robust = " vce(robust)" if info.method in SAMPLING else ""
    if info.privacy:
        yield (
            f'mata:\ncolumns = tokens("{varlist(*info.columns)}")\nA = st_data(., columns)\n'
            f"y = {positions(model.outcome)}\n"
            f"x = {positions(*model.exogenous, *model.endogenous)}\n"
            f"z = {positions(*model.exogenous, *model.instruments)}\n"
            f"W = J(cols(A), cols(A), 0)\n{_noise_entries(info, '=', first=1)}\n{_MATA_PRIVATE}"
        )
        yield f"ereturn post b V, dof(`df') depname({varlist(model.outcome)})\nereturn display"
    elif model.endogenous:
        stage = f"({varlist(*model.endogenous)} = {varlist(*model.instruments)})"
        yield f"ivregress 2sls {varlist(model.outcome, *model.exogenous)} {stage}, noconstant small{robust}"
    else:
        yield f"regress {varlist(model.outcome, *model.exogenous)}, noconstant{robust}"
