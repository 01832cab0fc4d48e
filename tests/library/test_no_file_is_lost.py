"""No command replaces a file that it reads, that is of another kind, or that holds another job's runs."""

import shutil
from pathlib import Path

import pytest

import umfast
from helpers import FIXTURES, Counted
from programs import described, logged
from umfast.data.own_tables import writing_alone

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.fixture
def files(cli, tmp_path):
    described(tmp_path, entries="[config]\nsteps = 1")
    Path("x.csv").write_text("a,b\n0.1,0.2\n0.3,0.4\n")
    Path("data.csv").write_text("y\n0.5\n")
    Path("other.csv").write_text("a,b,y\n" + "".join(f"{k / 500},{k % 7 / 7},{k}\n" for k in range(500)))
    shutil.copy(FIXTURES / "v2-wave.npz", "s.npz")
    shutil.copy(min((FIXTURES / "posteriors").glob("*.npz")), "p.npz")
    shutil.copy(FIXTURES / "v2-calibration.json", "c.json")


@pytest.mark.parametrize(
    "command",
    [
        "fit wave.toml --runs 10 -o wave.toml",
        "fit wave.toml --runs 10 -o deck.in",
        "fit wave.toml --runs 10 -o other.csv",
        "fit wave.toml --runs 10 -o p.npz",
        "fit wave.toml --runs 10 -o c.json",
        "fit s.npz --runs 10 -o s.npz",
        "fit --data other.csv -o other.csv",
        "infer wave.toml --observed data.csv -o data.csv",
        "infer s.npz --observed data.csv -o s.npz",
        "reliability wave.toml --below 0 -o x.csv",
        "grow s.npz wave.toml --runs 500 -o p.npz",
        "accelerate wave.toml --atol 1 --port 0 -o wave.toml",
        "accelerate wave.toml --atol 1 --port 0 --start s.npz -o s.npz",
        "calibrate wave.toml --refine steps -o s.npz",
        "calibrate wave.toml --refine steps --plot wave.toml",
        "evaluate wave.toml x.csv -o x.csv",
        "evaluate wave.toml x.csv -o other.csv",
        "evaluate wave.toml x.csv -o wave.toml",
        "evaluate wave.toml x.csv -o s.npz",
        "export s.npz -o s.npz",
        "export s.npz -o other.csv",
        "design --inputs uniform(0,1) --runs 9 -o other.csv",
    ],
)
def test_it_is_refused_before_any_run(command, files, cli, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}
    assert "hoose another name" in cli(*command.split(), status=1).err
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == before
    assert not logged(tmp_path)


@pytest.mark.parametrize(
    "command", ["evaluate wave.toml x.csv -o y.csv", "export s.npz -o y.csv", "fit wave.toml --runs 8 -o s.npz"]
)
@pytest.mark.slow
def test_a_command_can_be_repeated_even_without_its_journal(command, files, cli):
    cli(*command.split())
    cli(*command.split())
    for journal in Path().glob("*.journal"):
        journal.unlink()
    assert cli(*command.split()).status == 0


def test_a_table_may_gain_points_and_follow_a_changed_model(files, cli):
    cli("evaluate", "wave.toml", "x.csv", "-o", "y.csv")
    Path("x.csv").write_text("a,b\n0.3,0.4\n0.1,0.2\n0.5,0.6\n")
    Path("deck.in").write_text(Path("deck.in").read_text().replace("b={{ b }}", "b={{ 2 * b }}"))
    assert "Wrote 3 runs" in cli("evaluate", "wave.toml", "x.csv", "-o", "y.csv").err


def test_a_table_is_not_replaced_under_another_config(files, cli, tmp_path):
    cli("evaluate", "wave.toml", "x.csv", "-o", "y.csv")
    refusal = cli("evaluate", "wave.toml", "x.csv", "--config", '{"steps": 2}', "-o", "y.csv", status=1)
    assert "holds the runs of another model or config" in refusal.err
    assert len(logged(tmp_path)) == 2


def test_a_column_that_the_user_has_added_is_not_lost(files, cli):
    cli("evaluate", "wave.toml", "x.csv", "-o", "y.csv")
    Path("y.csv").write_text(Path("y.csv").read_text().replace("\n", ",note\n"))
    refusal = cli("evaluate", "wave.toml", "x.csv", "-o", "y.csv", status=1)
    assert "has columns that this job does not write" in refusal.err


def test_a_plain_function_is_not_even_tried(files):
    function = Counted(sum)
    with pytest.raises(umfast.UmfastError, match="would be lost"):
        umfast.evaluate(function, "x.csv", save_to="other.csv")
    assert not function.calls


def test_two_jobs_do_not_make_one_table_at_once(files, cli):
    with writing_alone(Path("y.csv")):
        assert "Another job is making" in cli("evaluate", "wave.toml", "x.csv", "-o", "y.csv", status=1).err


def test_evaluate_fails_if_no_run_gives_a_result(files, cli, tmp_path):
    described(tmp_path, sleep=60)
    failure = cli("evaluate", "wave.toml", "x.csv", "--timeout", 0.05, "-o", "y.csv", status=1)
    assert "None of the 2 runs gave a result" in failure.err
