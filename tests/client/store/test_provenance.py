"""A journal knows what made its runs."""

import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import umfast
from helpers import serving
from programs import logged
from umfast_client.execution.reference_run import reproduces
from umfast_client.store.journal import stored_contents
from umfast_surrogate.protocol.calls import FinalFailure

pytestmark = [pytest.mark.usefixtures("scratch"), pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")]

SOLVER = """import sys
a, alloy, factor = open("deck.in").read().split()
print(0, a, alloy, file=open(sys.argv[1], "a"))
print("y =", float(a) * float(factor) * float(open("data.txt").read()) + len(alloy) + (alloy == "gold"))
"""
POINTS = [[0.1, 0], [0.3, 1], [0.5, 0], [0.6, 1], [0.9, 0], [0.2, 2], [0.95, 2]]


def edit(name, old, new):
    assert old in Path(name).read_text()
    Path(name).write_text(Path(name).read_text().replace(old, new))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Return what evaluates the alloys' program. It gives the values, the number of new runs, and the notes."""
    monkeypatch.chdir(tmp_path)
    Path("solver.py").write_text(SOLVER)
    Path("data.txt").write_text("1")
    Path("deck.in").write_text("{{ a }} {{ alloy }} 1\n")
    Path("m.toml").write_text(
        f"command = '{sys.executable} -IS solver.py {tmp_path / 'log'}'\n"
        'inputs = "a=uniform(0,1), alloy=choice(steel,brass,zinc)"\ntemplates = ["deck.in"]\nfiles = ["data.txt"]\n'
        "timeout = 60\n[outputs]\ny = { pattern = 'y = (\\S+)' }\n"
    )

    def run(source="m.toml", **options):
        before = len(logged(tmp_path))
        values = umfast.evaluate(source, POINTS, save_to="y.csv", progress=True, **options)
        Path("y.csv").unlink()
        return values[:, 0], len(logged(tmp_path)) - before, capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("m.toml", "zinc", "gold", "the labels of 'alloy'"),
        ("deck.in", " 1\n", " {{ 2 if a > 0.7 else 1 }}\n", "the template deck.in"),
        ("data.txt", "1", "1.0", "the file data.txt"),
        ("solver.py", "len(alloy)", "len(alloy) + 0", "the file solver.py"),
        ("m.toml", " -IS ", " -SI ", "the command"),
        ("m.toml", "y = (", "y =\\s(", "the reader of 'y'"),
    ],
)
def test_a_change_is_named_and_the_old_journal_stays_whole(file, old, new, named, run):
    run()
    (journal,) = Path().glob("*.journal")
    content = journal.read_bytes()
    edit(file, old, new)
    _, made, notes = run()
    assert made == len(POINTS)
    assert f"were made, in {named}." in notes
    assert journal.read_bytes() == content
    edit(file, new, old)
    assert run()[1] == 1  # The old journal is taken up again, after the run that checks it.


@pytest.mark.parametrize(
    ("old", "new"), [("timeout = 60", "timeout = 90 # longer"), ("uniform(0,1)", "normal(0,1)"), ("zinc", "zinc,tin")]
)
def test_a_change_that_cannot_affect_results_costs_nothing(old, new, run):
    run()
    edit("m.toml", old, new)
    assert run()[1] == 1


def test_reuse_takes_up_the_old_runs(run):
    first, _, _ = run()
    edit("data.txt", "1", "2")
    again, made, _ = run(reuse=True)
    np.testing.assert_array_equal(again, first)
    assert made == 0


def test_reuse_never_takes_a_run_under_another_label(run):
    first, _, _ = run()
    edit("m.toml", "zinc", "gold")
    again, made, notes = run(reuse=True)
    np.testing.assert_allclose(again - first, [0, 0, 0, 0, 0, 1, 1])
    assert made == 2
    assert "2 runs in y.csv" in notes


def test_a_served_model_that_tells_its_labels_is_held_to_them(run):
    for label in ("zinc", "gold"):
        edit("m.toml", "zinc", label)
        with serving("m.toml") as url:
            values, _, _ = run(url)
    assert values[-1] == pytest.approx(5.95)


def test_a_job_runs_what_it_started_with(run):
    edit("solver.py", "import sys\n", f"import sys; open({str(Path('data.txt').absolute())!r}, 'w').write('100')\n")
    values, _, _ = run()
    np.testing.assert_allclose(values[:2], [5.1, 5.3])


def test_a_program_that_is_rebuilt_during_a_job_stops_it(run):
    Path("solve").write_text('#!/bin/sh\necho "# rebuilt" >> "$0"\necho "y = 1"\n')
    Path("solve").chmod(0o755)
    edit("m.toml", f"{sys.executable} -IS solver.py", "./solve")
    with pytest.raises(umfast.UmfastError, match="The program solve has changed since the first run"):
        run()


PYTHON = """import pathlib
from neighbour import limit

def f(x):
    'The model.'
    with pathlib.Path(__file__).with_name("log").open("a") as log:
        print(0, *x, file=log)
    return x[0] + (x[0] > limit)
"""


@pytest.mark.parametrize(
    ("file", "old", "new", "made"),
    [
        ("mine.py", "> limit", "> 0.92", len(POINTS)),
        ("neighbour.py", "2", "0.92", len(POINTS)),
        ("mine.py", "'The model.'", "# It has no docstring now.", 1),
    ],
)
def test_named_code_is_known_by_its_source(file, old, new, made, run, monkeypatch):
    monkeypatch.setattr("sys.path", sys.path.copy())
    monkeypatch.delitem(sys.modules, "neighbour", raising=False)
    Path("mine.py").write_text(PYTHON)
    Path("neighbour.py").write_text("limit = 2\n")
    run("mine.py:f")
    edit(file, old, new)
    _, count, notes = run("mine.py:f")
    assert count in (made, made + 1)  # A plain function is first run once, to learn its number of outputs.
    assert (f"the file {file}" in notes) == (made > 1)


def test_a_journal_without_a_provenance_is_checked_by_a_run_and_then_gets_one(run):
    run()
    (journal,) = Path().glob("*.journal")
    with closing(sqlite3.connect(journal)) as db, db:
        db.execute("DELETE FROM facts WHERE key IN ('made by', 'used at')")
    assert run()[1] == 1
    edit("data.txt", "1", "1.0")
    assert run()[1] == len(POINTS)


def test_a_model_that_fails_everywhere_leaves_its_journal_waiting(tmp_path):
    def model(x):
        if broken:
            raise FinalFailure("no licence")
        return x[0]

    wrapped = umfast.model(model, "uniform(0,1)*2")
    broken = False
    umfast.evaluate(wrapped, POINTS, save_to=tmp_path / "y.csv")
    broken = True
    with pytest.raises(umfast.UmfastError, match="now fails at points where it worked.*no licence"):
        umfast.evaluate(wrapped, POINTS, save_to=tmp_path / "y.csv")
    (journal,) = tmp_path.glob("*.journal")
    assert len(stored_contents(journal)[1]) == len(POINTS)


def verdicts(old, new, noise, trials=300):
    """Return the share of checks that see no change, and their mean number of runs."""
    rng = np.random.default_rng(0)
    runs = []

    def run():
        runs.append(None)
        return np.array(new) + np.array(noise) * rng.standard_normal(len(new))

    same = [reproduces(run, np.array(old) + np.array(noise) * rng.standard_normal(len(old))) for _ in range(trials)]
    return np.mean(same), len(runs) / trials


@pytest.mark.parametrize(
    ("old", "new", "noise"),
    [([1.0], [1.25], [0.01]), ([1e3, 0.5], [1e3, 5.0], [100, 0]), ([1e3, 0.5], [1e3, 5.0], [100, 0.005])],
)
def test_each_output_is_held_to_its_own_scatter(old, new, noise):
    same, runs = verdicts(old, new, noise)
    assert same == 0
    assert runs < 6


@pytest.mark.parametrize(("outputs", "most_runs"), [(1, 3), (100, 6)])
def test_noise_is_seldom_taken_for_a_change(outputs, most_runs):
    same, runs = verdicts([1.0] * outputs, [1.0] * outputs, [0.01] * outputs)
    assert same > 0.99
    assert runs < most_runs


def test_an_output_that_is_zero_in_one_run_is_checked_in_another(tmp_path):
    def spills(scale):
        return umfast.model(lambda x: [max(0.4 - x[0], 0), scale * max(x[0] - 0.8, 0)], "uniform(0,1)*2", outputs=2)

    for scale in (1, 10):
        values = umfast.evaluate(spills(scale), POINTS, save_to=tmp_path / "y.csv")
    assert values[-1, 1] == pytest.approx(1.5)
