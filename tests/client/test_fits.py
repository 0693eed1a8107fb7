"""A fit's statsmodels habits, and its tables and plot."""

import io
import xml.etree.ElementTree as ET

import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure

from sketchvault import errors
from tests.client.support import IV, OLS
from tests.harness import survey

ODD = r"<script>alert(1)</script> $\frac{$ & 5%_"


@pytest.fixture(scope="module")
def odd_fit(served, client):
    table = survey(2000).rename({"educ": ODD})
    served.load(table.with_columns(table["region"].replace("west", "\x1b[2Jwest")), "markup", mode="open")
    return client.fit("markup", f"lwage ~ `{ODD.replace(chr(92), chr(92) * 2)}` + region", size=200)


def test_a_fit_reads_like_statsmodels_on_the_same_rows(client):
    sketch = client.sketch("survey", OLS, size=400)
    fit, frame = sketch.fit(), sketch.to_pandas()
    oracle = sm.OLS(frame.pop("lwage"), frame).fit()
    for name in ("params", "bse", "tvalues", "pvalues"):
        pd.testing.assert_series_equal(getattr(fit, name), getattr(oracle, name), rtol=1e-8)
    pd.testing.assert_frame_equal(fit.cov_params(), oracle.cov_params(), rtol=1e-8)
    pd.testing.assert_frame_equal(fit.conf_int(), oracle.conf_int(), rtol=1e-8)
    pd.testing.assert_frame_equal(fit.conf_int(alpha=0.2), oracle.conf_int(alpha=0.2), rtol=1e-8)
    assert (fit.nobs, fit.df_resid) == (oracle.nobs, oracle.df_resid)
    assert fit.tidy().set_index("term")["std_error"].to_dict() == fit.bse.to_dict()


def test_the_summary_has_the_estimates_diagnostics_tests_and_warnings(client):
    fit = client.fit("survey", IV, size=4000, where="region != 'west'", tests="educ = 0")
    text = " ".join(fit.summary().split())
    assert text.startswith("2SLS of lwage on a gaussian sketch of size 4,000")
    assert f"educ {fit.params['educ']:#.4g} {fit.bse['educ']:#.4g}" in text
    for part in ("First stage of educ: F(1, ", "Anderson-Rubin", "Test of educ = 0", fit.sketch):
        assert part in text
    assert "Dropped as collinear: region[T.west]" in text
    assert fit.warnings
    assert all(" ".join(warning.split()) in text for warning in fit.warnings)


def test_names_stay_text_in_a_notebook_and_a_terminal(odd_fit):
    page = ET.fromstring(odd_fit._repr_html_())
    assert page.find(".//script") is None
    assert ODD in [cell.text for cell in page.iter("th")]
    assert "\x1b" not in repr(odd_fit)
    assert repr(odd_fit.summary()) == str(odd_fit.summary())


def test_names_stay_text_in_latex(odd_fit):
    lines = odd_fit.to_latex().splitlines()
    escaped = r"\textless{}/script\textgreater{} \$\textbackslash{}frac\{\$ \& 5\%\_ & $"
    assert any(escaped in line for line in lines)
    rows = [line for line in lines if line.endswith(r"\\")]
    assert {row.replace(r"\&", "").count("&") for row in rows} == {6}
    assert len(rows) == 1 + len(odd_fit.params)


def test_the_plot_draws_each_interval_under_its_own_name(odd_fit):
    ax = odd_fit.plot(ax=Figure().subplots())
    ax.figure.savefig(io.BytesIO(), format="svg")  # would fail if a name were read as mathematics
    drawn = {
        label.get_text(): list(segment[:, 0])
        for label, segment in zip(ax.get_yticklabels(), ax.collections[0].get_segments(), strict=True)
    }
    assert drawn[ODD] == list(odd_fit.conf_int().loc[ODD])
    assert "Intercept" not in drawn
    with pytest.raises(errors.InvalidInput, match="Did you mean"):
        odd_fit.plot(["Intercep"])
