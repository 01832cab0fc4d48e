"""The command line as a newcomer meets it, and the layering behind it."""

import ast
import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import umbridge

import umfast
from helpers import ROOT
from umfast.sources.launch import launched


def test_fit_info_analyze_and_plot(cli):
    fitted = cli("fit", "funnel", "-n", 100, "--method", "chebyshev", "--tolerance", 1e-3, "-o", "f.npz", "--json")
    info = json.loads(fitted.out)
    assert {"method", "nodes", "gradients", "error"} <= set(info) and info["tolerance_met"]
    assert "rounded down to 64" in fitted.err and "validation runs" in fitted.err
    assert json.loads(cli("info", "f.npz", "--json").out) == info
    assert "the budget is spent" in cli("grow", "f.npz", "funnel", "-n", 128, "--tolerance", 1e-18).out
    assert "total index" in cli("analyze", "f.npz").out
    pictures = cli("plot", "f.npz").out.split()
    assert len(pictures) == 6 and all(Path(name).read_bytes().startswith(b"\x89PNG") for name in pictures)


def test_a_poor_fit_ends_with_advice(cli):
    assert "Warning: Poor fit" in cli("fit", "ishigami", "--runs", 12, "--no-gradients", "-o", "s.npz").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit dount -n 8 -o s", "not a built-in model (donut,"),
        ("fit donut -o s", "-n 256"),
        ("fit donut --runs 100 -n 64 -o s", "not both"),
        ("fit donut --runs 3 -o s", "3 runs are too few"),
        ("fit donut --runs 30 -o s --transform cube", "power from 0 to 2"),
        ("design --inputs uniform(0,1) --runs 2 -o s", "too few"),
        ("fit -n 8 -o s", "SOURCE"),
        ("fit donut -n 8 -o .", "it is a folder"),
        ("fit donut -n 8 -o s --config {terms:8}", "--config must be JSON"),
        ("fit donut -n 8 -o s --config [1]", "must be an object"),
        ("fit donut -n 8 -o s --inputs gauss(0,1)", "Unknown distribution"),
        ("fit donut -n 8 -o s --inputs uniform(1,0)*2", "lower bound first"),
        ("fit localhost:4242 -n 8 -o s", "http://localhost:4242"),
        ("fit model.py:nothing -n 8 -o s", "defines no 'nothing'"),
        ("fit model.py:function -n 8 -o s", "needs its inputs"),
        ("fit model.py:function -n 8 -o s --inputs uniform(0,1)", "IndexError"),
        ("fit broken.py:model -n 8 -o s", "ZeroDivisionError"),
        ("serve model.py", "model.py:model"),
        ("serve model.py:function", "umfast.model("),
        ("serve donut donut --port 0", "name of its own"),
        ("serve donut banana --name x", "one target"),
        ("serve donut --outside clamp", "apply to surrogates"),
        ("serve d.npz --outside -inf", "finite number"),
        ("info missing.npz", "No such file"),
        ("predict d.npz missing.csv", "No such file"),
        ("risk d.npz --control rate --threshold 1", "The inputs are x1, x2"),
        ("risk d.npz --control x1 --threshold 1 --confidence 90", "like 0.9"),
        ("risk d.npz --control x1 --threshold 1 --at 1;2", "commas"),
        ("analyze d.npz --output z", "no output 'z'"),
        ("calibrate darcy --level {} --refine mesh", "To refine 'mesh'"),
        ("plot d.npz --out model.py", "Cannot make the folder"),
    ],
)
def test_a_mistake_gets_one_message(cli, donut, arguments, message):
    Path("model.py").write_text("def function(x): return x[1]")
    Path("broken.py").write_text("1 / 0")
    donut.save("d.npz")
    finished = cli(*arguments.split(), status=1)
    assert finished.out == "" and finished.err.count("Error: ") >= 1 and message in finished.err.splitlines()[-1]


def test_a_port_in_use_and_a_server_that_is_down(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert "in use" in cli("serve", "donut", "--port", port, status=1).err
    assert "Is the server running?" in cli("fit", f"http://127.0.0.1:{port}", "-n", 8, "-o", "s", status=1).err


@pytest.mark.slow
def test_a_users_file_is_served_isolated_and_stops_cleanly(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os, umfast\nmodel = umfast.model(lambda x: 2 * x[0] if x[0] else os.abort(), 'uniform(0,1)')"
    )
    with launched(f"{tmp_path}/mine.py:model", "--name", "posterior") as server:
        model = umbridge.HTTPModel(server.url, "posterior")
        with pytest.raises(Exception, match="InvalidOutput.*crashed"):
            model([[0]])
        assert model([[2]]) == [[4]]
    assert server.process.returncode == 0


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        ("import umfast.cli", {"numpy", "rich", "fastapi"}),
        (
            "import umfast.api.serve as s; s.run = print; s.serve('donut')",
            {"matplotlib", "dask", "distributed", "numba"},
        ),
    ],
)
def test_start_up_imports_little(program, unwanted):
    printed = subprocess.check_output([sys.executable, "-c", program + "; import sys; print(*sys.modules)"], text=True)
    assert not unwanted & set(printed.split())


@pytest.mark.parametrize(
    ("folder", "allowed"), [("surrogate", set()), ("server", {"umfast_surrogate"}), ("client", {"umfast_surrogate"})]
)
def test_imports_run_one_way(folder, allowed):
    nodes = [node for path in (ROOT / folder).rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level}
    names |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert {name.split(".")[0] for name in names if name.startswith("umfast")} == allowed


LAYERS = {
    "surrogate/umfast_surrogate": "common graph protocol workers inputs runs stored transforms designs gp series "
    "methods emulators fitting learning reliability inference reports files exports surrogate posterior failure "
    "optimum loading given_inputs uses optimization learners strategies acceleration",
    "client/umfast_client": "faults reporter settings store execution sources budget gradient_check compiling "
    "loop calibration",
}


@pytest.mark.parametrize("package", LAYERS)
def test_a_folder_imports_only_from_those_before_it(package):
    layers = ["__init__", *LAYERS[package].split()]
    for path in (ROOT / package).rglob("*.py"):
        own = path.relative_to(ROOT / package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(own):
                assert layers.index((node.module or "__init__").split(".")[0]) <= layers.index(own[0]), path


def test_every_public_name_resolves():
    assert all(getattr(umfast, name) for name in umfast.__all__)


def test_what_a_model_prints_or_exits_with_stays_out_of_the_results(cli):
    Path("loud.py").write_text("import sys\ndef f(x): return print('converged') or x[0]\ndef g(x): sys.exit(0)")
    arguments = "--inputs", "uniform(0,1)", "-n", 16, "-o", "s.npz", "--json"
    assert json.loads(cli("fit", "loud.py:f", *arguments).out)["nodes"] == 16
    assert "SystemExit" in cli("fit", "loud.py:g", *arguments, status=1).err
