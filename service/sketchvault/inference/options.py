"""What a caller may ask of a fit. The API's request models inherit these fields."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StringConstraints, field_validator

from sketchvault.errors import InvalidInput
from sketchvault.policy import StrictModel

Covariance = Literal["classical", "hc0", "hc1", "hc2", "hc3"]
Target = Literal["full_sample", "population"]
Estimator = Literal["ols", "2sls", "liml"]
Alternative = Literal["two-sided", "less", "greater"]

ConfidenceLevel = Annotated[float, Field(gt=0, lt=1)]
RestrictionText = Annotated[str, StringConstraints(min_length=1, max_length=10_000)]
Point = Annotated[dict[Annotated[str, StringConstraints(max_length=1000)], float], Field(max_length=2000)]


class Hypothesis(StrictModel):
    """Linear restrictions on the coefficients, tested jointly."""

    restrictions: RestrictionText = Field(
        description="Equations in coefficient names, separated by commas: `educ = 0.08, exper = 0`."
    )
    alternative: Alternative = Field(
        "two-sided",
        description="With one restriction, `less` or `greater` says how its left side compares to its right.",
    )


def _from_text(value: Any) -> Any:
    return {"restrictions": value} if isinstance(value, str) else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


_Hypotheses = Annotated[
    list[
        Annotated[
            Hypothesis, BeforeValidator(_from_text, json_schema_input_type=Hypothesis | RestrictionText)
        ]
    ],
    Field(max_length=50),
]


class FitOptions(StrictModel):
    """How to estimate, and what to report beside the coefficients."""

    cov: Covariance | None = Field(
        None, description="The covariance estimator. Default: `hc1` for row sampling, otherwise `classical`."
    )
    level: ConfidenceLevel = Field(0.95, description="The coverage of every interval.")
    target: Target = Field(
        "full_sample",
        description="What the errors measure the distance to: the full-data estimate, or the population "
        "coefficient, which adds the full data's own sampling error.",
    )
    estimator: Estimator | None = Field(
        None, description="Default: `2sls` for a model with instruments, otherwise `ols`."
    )
    tests: Annotated[
        _Hypotheses, BeforeValidator(_as_list, json_schema_input_type=_Hypotheses | RestrictionText)
    ] = Field([], description="Hypotheses to test. A bare string is a two-sided test.")
    predict: list[Point] = Field(
        [],
        max_length=1000,
        description="Points to predict at, as {column name: value}. `Intercept` defaults to 1 and a "
        "category's indicator to 0.",
    )

    @field_validator("cov", mode="before")
    @classmethod
    def _refuse_clusters(cls, value: Any) -> Any:
        if isinstance(value, str) and value.lower().startswith("cluster"):
            raise InvalidInput(
                "Clustered errors cannot be had from a projection: each of its rows mixes all clusters. "
                "Use classical or hc0 to hc3, which measure the distance to the full-data estimate.",
                code="clustered_errors_unavailable",
            )
        return value
