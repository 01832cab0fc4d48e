"""Jobs that an earlier release began go on, although this one would have planned them otherwise."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import umfast
from helpers import FIXTURES, Counted
from unfinished_jobs import JOBS


@pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
@pytest.mark.parametrize("name", JOBS)
def test_an_unfinished_job_resumes_within_its_budget_and_repeats_no_run(name, tmp_path):
    kind, function, gradient, inputs, arguments, made = JOBS[name]
    (journal,) = (FIXTURES / "unfinished").glob(f"{name}.*.journal")
    with closing(sqlite3.connect(shutil.copy(journal, tmp_path))) as db:
        stored = {tuple(np.frombuffer(point)) for (point,) in db.execute("SELECT point FROM runs")}
    counted = Counted(function)
    model = umfast.model(counted, inputs, gradient, name="model", outputs=np.size(function(np.ones(2))))
    result = getattr(umfast, kind)(model, save_to=tmp_path / name, **arguments)
    assert len(stored) == made and len(stored & set(counted.calls)) == 1  # to see that the model is the same
    assert result.total_runs == made + len(counted.calls) - 1 <= arguments.get("runs", 64 + 40)
