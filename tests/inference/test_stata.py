"""Exact fits equal Stata 13's `ivregress`."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sketchvault.inference import FitOptions, Model, Sample, fit

TITLE = re.compile(
    r"(\w+)-num_endog_(\d)-num_exog_(\d)-num_instr_(\d)-weighted_(\w+)-vce\((unadjusted|robust)\)-(\w*)!"
)


@pytest.mark.parametrize(
    ("estimator", "vce"), [("2sls", "unadjusted"), ("2sls", "robust"), ("liml", "unadjusted")]
)
def test_every_block(shared_data, estimator, vce):
    frame = pd.read_stata(shared_data / "stata-iv" / "simulated-data.dta")
    frame = frame.rename(columns={"_cons": "Intercept"})
    text = (shared_data / "stata-iv" / "stata-iv-simulated-results.txt").read_text()
    checked = 0
    for block in text.replace("_cons\t", "Intercept\t").split("########## !"):
        title = TITLE.match(block)
        if not title or (title[1], title[6]) != (estimator, vce):
            continue
        model = Model(
            f"y_{vce}",
            ("x3", "x4", "x5")[: int(title[3])] + (() if "noconstant" in title[7] else ("Intercept",)),
            ("x1", "x2")[: int(title[2])],
            ("z1", "z2")[: int(title[4])],
        )
        data = frame.to_numpy(float) * (np.sqrt(frame[["weights"]].to_numpy()) if title[5] == "True" else 1)
        is_small = "small" in title[7]
        cov = "classical" if vce == "unadjusted" else "hc1" if is_small else "hc0"
        options = FitOptions(cov=cov, estimator=estimator)
        result = fit(Sample(data, frame.columns, kind="full"), model, options)
        # Without `small`, Stata's unadjusted errors divide by n.
        rescale = np.sqrt(len(data) / result.df_resid) if cov == "classical" and not is_small else 1
        for row in result.coefficients:
            printed = re.search(rf"^{row.term}\t(\S+)\n\t(\S+)$", block, re.MULTILINE)
            expected = [float(printed[1]), float(printed[2])]
            assert_allclose([row.estimate, row.statistic * rescale], expected, rtol=1e-6, err_msg=title[0])
        assert_allclose(result.diagnostics.kappa, float(re.search(r"kappa\t(\S+)", block)[1]), rtol=1e-6)
        checked += 1
    assert checked == 48
