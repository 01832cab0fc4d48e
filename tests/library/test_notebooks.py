"""Results, plots, progress and serving in a real Jupyter kernel."""

import json
import pickle

import pytest
import yaml
from jupyter_client.manager import start_new_kernel
from matplotlib.figure import Figure

import umfast
from helpers import FIXTURES, wave


@pytest.fixture
def cell(tmp_path, monkeypatch):
    """Run code in a kernel, and return the type and the content of each message that it shows."""
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    manager, client = start_new_kernel(cwd=tmp_path)

    def run(code):
        messages = []
        reply = client.execute_interactive(code, timeout=120, output_hook=messages.append)
        assert reply["content"]["status"] == "ok", reply["content"]
        return [(message["msg_type"], message["content"]) for message in messages]

    yield run
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def shown(messages):
    return next(content["data"] for kind, content in messages if kind == "execute_result")


@pytest.mark.slow
def test_a_session(cell):
    cell("import umfast, umbridge")
    messages = cell("s = umfast.fit(lambda x: x[0] * x[1], 'uniform(0,1)*2', runs=16, kernel='polynomial'); s")
    assert "<table>" in shown(messages)["text/html"]
    assert "Running 16" in str([content for kind, content in messages if kind.endswith("display_data")])
    assert "total index" in shown(cell("umfast.analyze(s)"))["text/html"]
    assert "image/png" in shown(cell("umfast.plot(s)['slices']"))
    cell("server = umfast.serve(s, port=0, name='f')")
    assert shown(cell("round(umbridge.HTTPModel(server.url, 'f')([[0.5, 0.5]])[0][0], 9)"))["text/plain"] == "0.25"
    cell("server.stop()")


def test_a_script_that_nobody_watches_is_silent(capsys):
    umfast.fit(lambda x: x[0], "uniform(0,1)", runs=12, kernel="polynomial")
    assert capsys.readouterr() == ("", "")


def test_every_result_has_a_table_and_figures():
    posterior = umfast.load(next(FIXTURES.glob("posteriors/v2-*.npz")))
    found = umfast.reliability(lambda x: 2 - x[0], "<b>=normal(0,1), c=normal(0,1)", 20, below=0)
    bound = umfast.calibrate(lambda x, n: wave(x) + x[0] / n, {"n": 16}, ["n"], inputs="uniform(0,1)*2", samples=8)
    for result in (posterior, found, bound):
        assert "<table>" in result._repr_html_() and "<b>" not in result._repr_html_()
        assert all(isinstance(figure, Figure) for figure in umfast.plot(result).values())
    assert "image/png;base64" in umfast.plot(bound)._repr_html_()


def test_a_report_is_still_a_plain_dictionary_to_programs():
    report = umfast.Risk(umfast.fit(sum, "uniform(0,1)*2", runs=12, kernel="polynomial"), "x1").report(1.0)
    assert "<table>" in report._repr_html_() and type(pickle.loads(pickle.dumps(report))) is dict
    assert json.loads(json.dumps(report)) == yaml.safe_load(yaml.safe_dump(report)) == report
