"""Random expressions and formulas, as text."""

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def filled(templates, *parts):
    return st.builds(str.format, st.sampled_from(templates), *parts)


def expressions(leaves):
    functions = [
        "log",
        "log1p",
        "log2",
        "log10",
        "sqrt",
        "abs",
        "exp",
        "floor",
        "ceil",
        "is_missing",
        *("asinh", "expm1", "tanh", "sin", "cos", "round", "trunc", "sign"),
        "I",
        "-",
    ]
    unary = [f"{name}({{}})" for name in functions] + [f"({{}})^{k}" for k in (2, 3, 4, 5, -1, -2, 0.5, 0)]
    unary += ["(not {})", "({} in [0, 1])"]
    binary = [f"({{}} {symbol} {{}})" for symbol in ("+", "-", "*", "/", "^", "<", "==", "and", "or")]
    binary += ["mod({}, {})", "min({}, {})", "max({}, {})", "ifelse({0} > 1, {0}, {1})", "{} - {}", "{} * {}"]
    return st.recursive(
        st.sampled_from(leaves),
        lambda inner: filled(unary, inner) | filled(binary, inner, inner),
        max_leaves=5,
    )


def sums(factors):
    templates = ["{} + {}", "{} + {}", "{}:{}", "{}*{}", "({} - {})", "({} + {})^2", "({})/({})"]
    return st.recursive(factors, lambda inner: filled(templates, inner, inner), max_leaves=5)
