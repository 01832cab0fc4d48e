"""A program as a model: its deck, its outputs, its failures, and the mistakes in its description."""

import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import requests
import umbridge

import umfast
from helpers import serving, wave, wave_gradient
from programs import BY_PATTERN, COMMAND, FROM_TABLE, SQUARE, all_have_ended, described, logged
from umfast import UmfastError

pytestmark = pytest.mark.usefixtures("scratch")
X = np.array([[0.3, -0.7], [-0.2, 0.5], [0.9, 0.1]])
ECHO = {"inputs": "a=uniform(0,1)", "outputs": {"y": {"pattern": r"(\S+)"}}}


def printed(text, tmp_path, **output):
    """Return what is read of a program that prints this text."""
    (tmp_path / "text").write_bytes(text.encode() if isinstance(text, str) else text)
    command = ["sh", "-c", 'cat "$0"', tmp_path / "text", "{{ a }}"]
    return umfast.program(command=command, inputs="a=uniform(0,1)", outputs={"y": output})([[0.5]])[0]


@pytest.mark.parametrize("outputs", [BY_PATTERN, FROM_TABLE, 'y = { file = "history.csv", column = 2 }'])
def test_the_last_number_is_read_to_every_digit_and_nothing_is_left(outputs, tmp_path, scratch):
    np.testing.assert_allclose(umfast.evaluate(described(tmp_path, outputs), X)[:, 0], wave(X.T), rtol=1e-15)
    assert not list(scratch.iterdir())


def test_a_curve_and_its_derivatives_are_read_along_a_grid_from_the_same_run(tmp_path):
    curve = 'file = "curve.dat", column = "v", along = "time", at = { start = 0, stop = 1, count = 3 }'
    outputs = (
        'y = { file = "history.csv", column = "y", gradient = { file = "adjoint.csv", column = "dy" } }\n'
        f'v = {{ {curve}, gradient = {{ file = "curve.dat", column = ["dv/da", "dv/db"] }} }}'
    )
    model = umfast.program(described(tmp_path, outputs))
    values, jacobians = umfast.evaluate(model, X, gradients=True)
    assert model.output_names == ["y", "v@0", "v@0.5", "v@1"] and len(logged(tmp_path)) == len(X)
    np.testing.assert_allclose(values[:, 1:], X[:, :1] + X[:, 1:] * [0, 0.5, 1], atol=1e-15)
    np.testing.assert_allclose(jacobians[0], [wave_gradient(X[0]), [1, 0], [1, 0.5], [1, 1]], atol=1e-15)


def test_a_curve_that_ends_early_has_gaps_if_they_are_declared(tmp_path):
    read = printed("t,y\n0,1\n1,3\n", tmp_path, column="y", along="t", at=[0.5, 2], gaps=True)
    np.testing.assert_array_equal(read, [2, np.nan])


@pytest.mark.parametrize(
    ("text", "output", "value"),
    [
        ("y = -1.5d-3\r\n", {"pattern": r"y = (\S+)$"}, -1.5e-3),
        ("y = 0.12345-101", {"pattern": r"y = (\S+)"}, 0.12345e-101),
        (b"\xb5m \0 y = 7", {"pattern": r"y = (\S+)"}, 7),
        ("A title\n\n   t      y\n 1.0D0  2.5D+01\n 2.0D0  3.5D+01\n", {"column": "y"}, 35),
        ("t;y\n1;2,5\n2;3,5\n", {"column": "y", "along": "t", "at": 1.5}, 3),
        ("t,y\n3,30\n2,20\n1,10\n", {"column": "y", "along": "t", "at": [1.5]}, 15),
        ("t,y\n0,0\n0.3333333,1\n", {"column": "y", "along": "t", "at": 1 / 3}, 1),
        ("1 nan\n2 4\n", {"column": 2}, 4),
    ],
)
def test_numbers_as_programs_write_them(text, output, value, tmp_path):
    assert printed(text, tmp_path, **output) == [pytest.approx(value, rel=1e-14, abs=0)]


@pytest.mark.parametrize(
    ("text", "output", "cause"),
    [
        ("y = 3 V\ny = ****", {"pattern": r"y = (\S+)"}, r"'\*\*\*\*' where a number"),
        ("y = 1_0", {"pattern": r"y = (\S+)"}, "where a number"),
        ("t,y,z\n1,2.5e-3,1\n2,2.4", {"column": "y"}, "lacks numbers"),
        ("t,y\n1,2\n2,3\nTotal,5\n", {"column": "y"}, "lacks numbers"),
        ("t,y\n0,1\n0.5,2\n", {"column": "y", "along": "t", "at": [0, 1]}, "runs from 0 to 0.5"),
        ("t,y\n0,1\n1,2\n0,3\n1,4\n", {"column": "y", "along": "t", "at": 0.5}, "neither rises nor falls"),
        ("", {"column": "y"}, "no rows of numbers"),
    ],
)
def test_an_output_that_could_be_misread_is_refused(text, output, cause, tmp_path):
    with pytest.raises(Exception, match=cause):
        printed(text, tmp_path, **output)


def test_labels_integers_config_and_files_reach_the_deck_as_they_are(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "run.sh").write_text('#!/bin/sh\necho "$1" > label')
    (tmp_path / "models" / "run.sh").chmod(0o755)
    (tmp_path / "deck").write_bytes(b'{{ kept }} {# \xe9\r\n<< n >> << "%6.2f" % r >> << steps >> << fine >>\r\n')
    (tmp_path / "p.toml").write_text(
        """command = "./models/run.sh << alloy >>"
        inputs = "r=uniform(0,1), n=integer(1,9), alloy=choice('mild steel; rm',brass)"
        templates = ["deck"]
        files = ["models"]
        delimiters = ["<<", ">>"]
        config = { steps = 200, fine = false }"""
    )
    seen = []
    model = umfast.program(
        tmp_path / "p.toml", read=lambda at: seen.extend((at / f).read_bytes() for f in ("deck", "label")) or 1
    )
    assert model([[0.5, 3.0, 0.0]], {"fine": True}) == [[1.0]] and model.name == "p"
    assert seen == [b"{{ kept }} {# \xe9\r\n3   0.50 200 True\r\n", b"mild steel; rm\n"]
    with pytest.raises(UmfastError, match="does not take these labels for 'alloy'"):
        umfast.fit(model, "r=uniform(0,1), n=integer(1,9), alloy=choice(brass,steel)", runs=20)


def test_a_script_that_the_command_names_is_copied_and_an_old_result_is_not(tmp_path):
    (tmp_path / "solve.py").write_text(
        "import sys; float(sys.argv[1]) > 0 and print('y\\n2', file=open(sys.argv[2], 'w'))"
    )
    (tmp_path / "y.csv").write_text("y\n1\n")
    (tmp_path / "p.toml").write_text(
        f'command = "{sys.executable} -IS solve.py {{{{ a + 0 }}}} y.csv"\ninputs = "a=normal(0,1)"\n'
        'outputs.y = { file = "y.csv", column = "y" }'
    )
    with pytest.warns(umfast.UmfastWarning, match="wrote no file y.csv"):
        np.testing.assert_array_equal(umfast.evaluate(tmp_path / "p.toml", [[1], [-1]]), [[2], [np.nan]])


def test_keywords_replace_the_file_and_a_function_may_read_the_folder(tmp_path, monkeypatch):
    def read(folder):
        rows = np.loadtxt(folder / "curve.dat")
        return {"end": rows[-1, 1], "start": rows[0, 1]}, rows[[0, -1], 2:]

    monkeypatch.chdir(described(tmp_path).parent)
    model = umfast.program(
        command=COMMAND, inputs=SQUARE, templates="deck.in", read=read, gradient=True, outputs=["start", "end"]
    )
    assert model([[0.25, 0.5]]) == [[0.25, 0.75]] and model.gradient(0, 0, [[0.25, 0.5]], [0, 1]) == [1, 1]
    assert len(logged(tmp_path)) == 1
    assert pickle.loads(pickle.dumps(umfast.program("wave.toml", name="copy")))([[0.0, 0.0]]) == [[0.0]]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("exit", "exit code 1.* Its output ends: .*the matrix is singular"),
        ("crash", "killed by signal 9"),
        ("hang", "time-out of 1 s"),
        ("silence", r"wave.toml, 'outputs.y': the program ran, but it wrote no file history.csv"),
        ("garbage", "row 3 of history.csv"),
    ],
)
def test_a_failure_is_one_run_and_tells_its_folder_inputs_and_log(fault, cause, tmp_path):
    path = described(tmp_path, entries="timeout = 1" * (fault == "hang"), **{fault: 1})
    with pytest.warns(umfast.UmfastWarning, match=cause) as caught:
        assert np.isnan(umfast.evaluate(path, X[:1]))
    (folder,) = re.findall(r"The inputs were a=0.3, b=-0.7. Its folder is (\S+)", str(caught[0].message))
    assert "a=0.3" in Path(folder, "deck.in").read_text() and all_have_ended(tmp_path)
    assert sum(a != "child" for _, a, _ in logged(tmp_path)) == 1


def test_only_so_many_folders_are_kept(tmp_path, scratch, cli):
    stopped = cli("fit", described(tmp_path, entries="keep = 2", exit=1), "--runs", 200, "-o", "s.npz", status=1).err
    (root,) = scratch.iterdir()
    assert sorted(path.name for path in root.iterdir()) == ["failed-1", "failed-2"] and len(logged(tmp_path)) == 8
    assert f"The folders of 2 failed runs are kept in {root}." in stopped and "singular" in stopped


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("templates", "template", "'template': there is no such key. Did you mean 'templates'"),
        ('["deck.in"]', '["dock.in"]', "'templates': there is no file .*dock.in"),
        ('["deck.in"]', "[]", "no marker uses an input"),
        ("uniform(-1,1),", "unifrom(-1,1),", "wave.toml, 'inputs': "),
        ("\n[outputs]", "timeout = '1 min'\n[outputs]", "'timeout': it must be a number of seconds"),
        (FROM_TABLE, f"{FROM_TABLE}\ntimeout = 5", r"'outputs.timeout': this key belongs above \[outputs\]"),
        ("\n[outputs]", "[config]\nmesh = 'fine'\n[outputs]", "'config.mesh': a default must be a number"),
        (FROM_TABLE, 'y = { pattern = "y = (\\S+)" }', "not valid TOML: .*line 6.*single quotes"),
        (FROM_TABLE, "y = { pattern = 'y = \\S+' }", "'outputs.y.pattern': it needs one group"),
        (FROM_TABLE, "y = { pattern = 'y = (' }", "'outputs.y.pattern': it is no regular expression"),
        (FROM_TABLE, "", "'outputs': there are none"),
        (FROM_TABLE, 'a = { column = "y" }', "'a' is used twice"),
        ('column = "y"', 'column = "y", along = "step"', "'outputs.y.at': this entry is missing"),
        ('"history.csv"', '"/tmp/history.csv"', "must lie within the run's own folder"),
        ('column = "y"', 'column = "z"', "'outputs.y': .* no column 'z'. Its header is: step, y"),
        (sys.executable, "no-such-solver", "'command': no-such-solver cannot be started"),
        ("command = [", 'command = "solver < deck.in"\n#', "no shell is used, so '<' has no effect"),
        ("{{ b }}", "{{ c }}", "deck.in, line 2: 'c' is neither an input nor a config key"),
        ("{{ b }}", "{{ b }", "deck.in, line 2: unexpected"),
        ("{{ b }}", '{{ "%q" % b }}', "deck.in, line 2: a marker cannot be filled in"),
    ],
)
def test_a_mistake_stops_the_job_by_its_first_run_and_has_its_place(old, new, message, tmp_path):
    for path in (described(tmp_path), tmp_path / "deck.in"):
        path.write_text(path.read_text().replace(old, new))
    with pytest.raises(UmfastError, match=message):
        umfast.fit(tmp_path / "wave.toml", runs=40)
    assert len(logged(tmp_path)) <= 1


def test_other_distributions_must_keep_the_programs_order(tmp_path):
    with pytest.raises(UmfastError, match="in the order a, b"):
        umfast.fit(described(tmp_path), "b=uniform(0,1), a=uniform(2,3)", runs=20)


def test_a_served_program_takes_only_numbers_and_its_own_config_keys(tmp_path):
    marker = tmp_path / "injected"
    model = umfast.program(
        command=["echo", "{{ a * steps }}"],
        inputs="a=uniform(0,1), m=choice(x,y)",
        outputs=ECHO["outputs"],
        config={"steps": 2, "fine": True},
    )
    with serving(model) as url:
        assert umbridge.HTTPModel(url, "program")([[0.25, 1]], {"steps": 6}) == [[1.5]]
        for point, config, message in [
            ([f"$(touch {marker})", 0], {}, "not a number"),
            ([0.5, 2], {}, "'m' is 2, but it must be"),
            ([0.5, 0], {"steps": f"; touch {marker}"}, "must be a whole number"),
            ([0.5, 0], {"fine": 3}, "must be true or false"),
            ([0.5, 0], {"command": "touch"}, "no config key 'command'"),
        ]:
            reply = requests.post(f"{url}/Evaluate", json={"name": "program", "input": [point], "config": config})
            assert reply.status_code == 400 and message in reply.json()["error"]["message"]
    assert not marker.exists()


@pytest.mark.parametrize(
    ("deck", "outputs", "runs"), [({"exit": 1}, FROM_TABLE, 8), ({}, 'y = { file = "history.csv", column = "z" }', 1)]
)
def test_the_client_of_a_served_program_tries_no_failure_twice(deck, outputs, runs, tmp_path):
    with serving(str(described(tmp_path, outputs, **deck))) as url, pytest.raises(UmfastError, match="log has more"):
        umfast.fit(url, runs=200, concurrency=1)
    assert len({(a, b) for _, a, b in logged(tmp_path)}) == len(logged(tmp_path)) <= 2 * runs + 5
