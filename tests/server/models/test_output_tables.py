"""Programs' tables in many layouts are read rightly or refused."""

import itertools
import random

import pytest

import umfast
from umfast_server.models.program import run_files
from umfast_server.models.program.outputs import FromTable, Unreadable, read_from

COMSOL = "% Dimension:  2\n% Length unit:  m\n% x    y    T (K)\n0.1  0.2  300\n0.3  0.4  350\n"
TOUCHING = "".join(f"{a:12.5E}{b:12.5E}{c:12.5E}\n".replace(" -", "-") for a, b, c in [(1, 2, 3), (4, -5, 6)])
FORCES = "# Time forces(pressure viscous) moment(pressure viscous)\n1\t((1 2 3) (4 5 6)) ((7 8 9) (10 11 12))\n"


@pytest.fixture
def read(tmp_path):
    def last(text, column):
        (tmp_path / "out").write_text(text)
        return read_from(FromTable("", "out", [column]), tmp_path)[0]

    return last


@pytest.mark.parametrize(
    ("text", "column", "value"),
    [
        (COMSOL, "x", 0.3),
        (COMSOL, "T", 350),
        (COMSOL, "T (K)", 350),
        ("% Nodes,2\n% x,y,T (K)\n0.1,0.2,300\n", "x", 0.1),
        ("Time step  lift  drag\n1  2  3\n", "lift", 2),
        ("Time step  lift  drag\n1  2  3\n", "time step", 1),
        ("Time step lift drag\n1 2 3\n", 2, 2),
        ("t  T (K)\n1  300\n", "T", 300),
        ("#\tt\tlift\n1\t2\n", "lift", 2),
        ("# t s\n# s m\n1 2\n", "s", 2),
        ('"Time step" "lift"\n1 2\n', "lift", 2),
        (TOUCHING, 2, -5),
        (TOUCHING, 3, 6),
        ("-1.0E+00-2.0E+00-3.0E+00\n", 2, -2),
        ("   12-1.500-2.500\n", 3, -2.5),
        ("1.0 ******** 2.0\n3.0 4.0 5.0\n", 2, 4),
        ("t y\n1 1.0-100\n", "y", 1e-100),
        ("1.0-100-2.0-100\n", 2, -2e-100),
        ("0.1 (1 2 3)\n", 3, 2),
        ("# Time U p\n0.1 (1 2 3) 4\n", "p", 4),
        ("# Time U p\n0.1 (1 2 3) 4\n", "U_y", 2),
        ("# CofR : (0 0 0)\n#\n# Time \t(total_x total_y total_z)\n1 \t(4 5 6)\n", "total_y", 5),
        (FORCES, "moment_pressure_z", 9),
        ("1 2\t3\n", 2, 2),
        ("# Time 0 1\n1 7 8\n", "1", 8),
        ("1 1.5E-05\n2 0.0003\n", 2, 3e-4),
        ("1,5 2,5\n", 1, 1.5),
        ("t,y\n1,0.25\n2,0.5", "y", 0.5),
        ("1 4.4E+03\n2 4.5E+03", 2, 4500),
    ],
)
def test_a_column_is_read_under_its_own_name(read, text, column, value):
    assert read(text, column) == value


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("Time step lift drag\n1 2 3\n", "lift", "cannot be matched to the 3 columns"),
        ("# Time step lift drag\n1 2 3\n", "lift", "cannot be matched"),
        ("lift drag\n1 2 3\n", "lift", "cannot be matched"),
        ("# lift vs time\n# t drag lift\n1 2 3\n", "lift", "could be the header"),
        ("# t lift\n1 2\n# t drag\n1 3\n", "lift", "second header"),
        ("t lift\n1 2\nt drag\n1 3\n", "lift", "'drag' is not a number"),
        ("3.0******** 5.0\n", 2, "overflowed"),
        ("1.0**************** 5.0 6.0\n", 3, "overflowed"),
        ("   1-100   5\n", 2, "run together"),
        ("1 4.4E+03\n2 4.5\n", 2, "cut short"),
        ("1.0 2.0 3.0\n3.0******** 5.0\n", 2, "lacks numbers"),
        ("1234.5671234.567   1.000   2.000\n", 2, "run together"),
        ("1 4.4E+03\n2 4.5", 2, "cut short"),
        ("1 4.4E+03\n2 4.5E+0", 2, "cut short"),
        ("1.0E+00 4.5", 2, "cut short"),
        ("1,12.500\n2,1", 2, "cut short"),
        ("# Time U p\n0.1 (1 2 3) 4\n", "U", "no column 'U'"),
    ],
)
def test_a_table_that_could_be_misread_fails_its_run(read, text, column, cause):
    with pytest.raises(Unreadable, match=cause):
        read(text, column)


def test_ten_outputs_and_their_gradients_parse_their_table_once(tmp_path, monkeypatch, scratch):
    names = [f"v{k}" for k in range(10)]
    (tmp_path / "text").write_text(" ".join(names) + "\n" + " ".join(map(str, range(10))) + "\n")
    parsed = []
    read_table = run_files.read_table
    monkeypatch.setattr(run_files, "read_table", lambda path: parsed.append(path) or read_table(path))
    outputs = {name: {"column": name, "gradient": {"column": [name]}} for name in names}
    command = ["sh", "-c", 'cat "$0"', tmp_path / "text", "{{ a }}"]
    model = umfast.program(command=command, inputs="a=uniform(0,1)", outputs=outputs)
    assert model([[0.5]]) == [list(range(10))]
    assert len(parsed) == 1


def generated(rng):
    """Return a table's text, its names, and its numbers as they were printed."""
    names = rng.sample(["x", "t", "lift", "drag", "Time step", "heat flux", "Cd(f)", "p"], rng.randint(2, 5))
    separator = rng.choice(["", "", " ", "  ", "\t", ",", ";", " | "])
    form = (
        rng.choice(["{:12.5E}", "{:11.4e}", "{:9.3f}", "{:13.6E}"]) if rng.random() < 0.8 or not separator else "{:.4f}"
    )
    rows = [[form.format(rng.uniform(-999, 999)) for _ in names] for _ in range(rng.randint(4, 8))]
    units = [rng.choice(["(K)", "[m/s]", "(kg m-3)"]) for _ in names]
    place_of_units = rng.choice(["none", "beside", "under"])
    mark = rng.choice(["", "# ", "#", "% ", "%", "! ", "// "])
    gap = separator if separator.strip(" ") else rng.choice([" ", "  ", "     "])
    titles = [f"{name} {unit}" if place_of_units == "beside" else name for name, unit in zip(names, units)]
    lines = rng.choice([[], ["Results of case 7"], ["# solver 2.1", "# lift and drag"], ["% Nodes: 12"]])
    lines = [*lines, mark + gap.join(titles)]
    if place_of_units == "under":
        lines.append(mark + gap.join(units))
    lines += [separator.join(row) for row in rows]
    return "\n".join(lines) + "\n", names, [list(map(float, row)) for row in rows]


def value_or_none(read, text, column):
    try:
        return read(text, column)
    except Unreadable:
        return None


@pytest.mark.parametrize("seed", range(4))
def test_generated_layouts_are_read_rightly_or_refused(read, seed):
    rng = random.Random(seed)
    is_read = []
    for _ in range(60):
        text, names, rows = generated(rng)
        for k, name in enumerate(names):
            for column in (name, k + 1):
                value = value_or_none(read, text, column)
                assert value in (None, rows[-1][k]), f"{column} of\n{text}"
                is_read.append(value is not None)
    assert sum(is_read) > 0.85 * len(is_read)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_cut_row_gives_no_wrong_value(read, seed):
    rng = random.Random(seed)
    for _ in range(15):
        text, names, rows = generated(rng)
        start = text.rindex("\n", 0, -1) + 1
        for end, k in itertools.product(range(start + 1, len(text)), (0, -1)):
            row = rows[-1] if text[start:end].strip() else rows[-2]
            assert value_or_none(read, text[:end], names[k]) in (None, row[k]), f"{names[k]} of\n{text[:end]}"
