"""The reduced studies, end to end."""

import json
from pathlib import Path

import numpy as np
import pytest


def run(cli, name, figures):
    finished = cli("study", name, "--quick", "--out", "out")
    page = Path(finished.out.strip()).read_text("utf-8")
    assert "Poor fit" not in finished.err
    assert page.count('src="data:image/png') == page.count("src=") == len(list(Path("out").glob("*.png"))) == figures
    return json.loads(Path("out/results.json").read_text())


@pytest.mark.slow
def test_pressure(cli):
    results = run(cli, "pressure", 5)
    table, advice = results["confidence_table"], results["advice"]
    np.testing.assert_allclose(table["umfast"], table["brute force"], atol=0.03)
    assert results["map_gap"]["umfast"] < min(0.04, results["map_gap"]["paper"])
    assert results["bound"] > results["measured_rmse"]
    assert advice["umfast"]["rate"] == pytest.approx(advice["brute force"]["rate"], rel=0.08)
    assert advice["umfast, error-aware"]["fine_confidence"] >= 0.9
    assert results["rare_excess"]["umfast"] < 3 / 1024  # The quick study's brute force can only bound it.


@pytest.mark.slow
def test_aquifer(cli):
    results = run(cli, "aquifer", 4)
    first, *_ = results["table"]
    assert first["reduced rank"] < first["predicted"] < 0.1
    assert (
        results["with_adjoints"]["best"]["relative error"]
        < results["with_adjoints"]["default"]["relative error"]
        < 0.05
    )
    assert results["travel_time"]["emulating log τ directly"]["KS distance"] < 0.08


@pytest.mark.slow
def test_inversion(cli):
    results = run(cli, "inversion", 4)
    assert results["converged"] and results["runs"] <= 240
    assert results["mean_off"] < 0.2 and results["sd_off"] < 0.15  # the short chain's own error is about 0.05
