"""The scikit-learn estimator."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import umfast
from helpers import wave

pytestmark = pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
X = np.random.default_rng(0).random((40, 2))


@parametrize_with_checks([umfast.Regressor(kernel="polynomial")])  # The checks fit some hundred times.
def test_scikit_learn_s_checks(estimator, check):
    assert check(estimator) is None


def test_a_pipeline_in_cross_validation():
    assert cross_val_score(make_pipeline(StandardScaler(), umfast.Regressor()), X, wave(X.T), cv=2).min() > 0.999


def test_a_frame_with_a_category():
    frame = pd.DataFrame({"a": X[:, 0], "alloy": ["steel", "brass"] * 20})
    y = frame.a + (frame.alloy == "steel")
    mean, std = umfast.Regressor(kernel="polynomial").fit(frame, y).predict(frame, return_std=True)
    np.testing.assert_allclose(mean, y)
    assert std.shape == (40,)


@pytest.mark.slow
def test_scikit_learn_stays_optional():
    script = "import sys; sys.modules['sklearn'] = None; from umfast import *; Regressor()"
    assert "'sklearn' extra" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
