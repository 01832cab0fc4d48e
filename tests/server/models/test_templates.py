"""A deck gets every input, and a run's result is its own."""

import sys
from pathlib import Path

import numpy as np
import pytest

import umfast
from umfast import UmfastError, UmfastWarning

pytestmark = pytest.mark.usefixtures("scratch")
INPUTS = "a=uniform(1,2), k=uniform(1e-5,3e-5), n=integer(1,3)"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def program(deck, inputs=INPUTS):
    Path("deck.in").write_text(f"title\n{deck}\n{{{{ a }}}} {{{{ n }}}}\n")
    outputs = {"y": {"pattern": r"title\s+(\S+)"}}
    return umfast.program(command="cat deck.in", inputs=inputs, templates=["deck.in"], outputs=outputs)


@pytest.mark.parametrize(
    ("deck", "marker"),
    [
        ('{{ "%10.4f" % k }}', None),
        ('{{ "%f %f" % (a, k / 1000) }}', None),
        ('{{ "{:.3f}".format(k) }}', None),
        ("{{ '%.2e' | format(1 + k) }}", None),
        ("{{ k | round(3) }}", None),
        ("{{ k | int }}", None),
        ('{{ "%.5f" % k }} # k is {{ k }}', '{{ "%.5f" % k }}'),
        ('{% set m = 2 * k %}{% for i in range(2) %}{{ "%8.3f" % m }}{% endfor %}', '{{ "%8.3f" % m }}'),
    ],
)
def test_a_marker_that_rounds_an_input_away_is_refused_by_name(deck, marker):
    with pytest.raises(UmfastError) as refusal:
        program(deck)
    assert f"deck.in, line 2: the marker {marker or deck} rounds 'k' away" in str(refusal.value)


@pytest.mark.parametrize(
    "deck",
    [
        '{{ "%10.4e" % k }} {{ "%5d" % n }} {{ "%.2f" % a }}',
        '{{ k }} {{ "%.3f" % (a + k) }}',
        '{{ k }} {{ "%.1f" % (1 if a > 1.5 else 0) }} {{ (3 * a) | round | int }} {{ n % 2 }}',
        '{{ k }} {{- " %g" % a }} {{ -a }} {{- a }} {% raw %}{{-a}}{% endraw %}',
    ],
)
def test_a_marker_that_keeps_its_input_is_taken(deck):
    assert umfast.evaluate(program(deck), [[1.5, 2e-5, 2]]) == 2e-5


def test_other_distributions_are_checked_too():
    wide = program('{{ "%.3f" % k }}', INPUTS.replace("1e-5,3e-5", "0,1"))
    with pytest.raises(UmfastError, match="rounds 'k' away"):
        umfast.fit(wide, INPUTS, runs=10)


@pytest.mark.parametrize("deck", ["{{k}} {{-a}}", "{{k}}\t{{-2*a}}"])
def test_a_minus_that_jinja_would_drop_is_refused(deck):
    with pytest.raises(UmfastError, match=r"line 2: the marker \{\{-.* would lose its minus sign"):
        program(deck)


def test_an_input_that_no_marker_uses_is_named():
    with pytest.warns(UmfastWarning, match="no marker uses 'k'"):
        program("1")


@pytest.mark.parametrize(("result", "entries"), [("out.txt", {}), ("case/out.txt", {"files": ["case"]})])
def test_an_old_result_among_the_copies_is_not_read(result, entries):
    Path(result).parent.mkdir(exist_ok=True)
    Path(result).write_text("7")
    script = "import sys; {{ a }} > 1.5 and print({{ a }}, file=open(sys.argv[1], 'w'))"
    lazy = umfast.program(
        command=[sys.executable, "-ISc", script, result],
        inputs="a=uniform(1,2)",
        read=lambda folder: float((folder / result).read_text()),
        **entries,
    )
    with pytest.warns(UmfastWarning, match=f"The run did not write {result}"):
        np.testing.assert_array_equal(umfast.evaluate(lazy, [[1.25], [1.75]]), [[np.nan], [1.75]])


def test_read_finds_an_input_that_is_listed_by_name():
    def read(folder):
        return float((folder / "mesh.txt").read_text())

    Path("mesh.txt").write_text("7")
    reading = umfast.program(command="true {{ a }}", inputs="a=uniform(1,2)", files=["mesh.txt"], read=read)
    assert umfast.evaluate(reading, [[1.5]]) == 7


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (r"C:\solver\run.exe .\cases\{{ a }}", [r"C:\solver\run.exe", r".\cases\1.5"]),
        (r'"C:\Program Files\x.exe" \\host\share {{ a }}', [r"C:\Program Files\x.exe", r"\\host\share", "1.5"]),
        (r'run my\ file "a \"b\" c\\n" {{ a }}', ["run", "my file", r'a "b" c\n', "1.5"]),
    ],
)
def test_the_backslashes_of_a_path_survive(command, words):
    described = umfast.program(command=command, inputs="a=uniform(1,2)", read=float)
    assert described.program.deck.command({"a": 1.5}) == words
