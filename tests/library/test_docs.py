"""The README's and the manual's `sh` and `python` blocks run as they stand, and their links lead somewhere."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from helpers import ROOT
from umfast.sources.launch import launched

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# Each picture in docs/images is a file that its page's commands make. `make pictures` copies them there.
PICTURES = {
    "inference": {"infer": "donut-plots/corner.png"},
    "sensitivity": {"propagate": "ishigami-plots/distribution.png"},
    "tables": {"table": "table-plots/validation.png"},
    "tutorial": {
        "tutorial-sensitivities": "fin-plots/sensitivities.png",
        "tutorial-posterior": "posterior-plots/corner.png",
        "tutorial-limit": "limit-plots/limit.png",
    },
}


def run_line(line, cli, servers, urls):
    """Servers get a free port in place of the one on the page."""
    for written, real in urls.items():
        line = line.replace(written, real)
    words = shlex.split(line, comments=True)
    if words[0] == "make":  # the recipe's last line, since this environment is set up already
        recipe = subprocess.check_output(["make", "-n", "--no-print-directory", *words[1:]], cwd=ROOT, text=True)
        words = shlex.split(recipe.splitlines()[-1].removeprefix(".venv/bin/"))
        if words[0] == "pytest":
            return
    if words[-1] == "&":
        *arguments, _, port, _ = words[2:]
        urls[f"http://localhost:{port}"] = servers.enter_context(launched(*arguments, verb=words[1])).url
    elif words[0] == "umfast" and words[-2] == ">":
        Path(words[-1]).write_text(cli(*words[1:-2]).out, "utf-8")
    elif words[0] == "umfast":
        cli(*words[1:])
    else:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        subprocess.run(line, shell=True, check=True, env=os.environ | {"PATH": path})


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.stem
)
def test_the_commands_run(page, cli):
    shutil.copytree(ROOT / "examples", "examples")
    with ExitStack() as servers:
        urls = {}
        for language, block in BLOCK.findall(page.read_text("utf-8")):
            if language == "python":
                exec(block, {})
            for line in block.splitlines() if language == "sh" else []:
                run_line(line, cli, servers, urls)
    assert page.stem != "README" or {"donut.png", "darcy.png"} < set(os.listdir("umfast-demo"))
    for name, made in PICTURES.get(page.stem, {}).items():
        assert Path(made).exists()
        if os.environ.get("UMFAST_REDRAW"):
            shutil.copy(made, ROOT / "docs/images" / f"{name}.png")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)#?([^):]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    ("term", "page"),
    {
        "multi-fidelity": "large-models",
        "active subspace": "large-models",
        "Box–Cox": "outputs",
        "Bayesian calibration": "inference",
        "kriging": "methods",
        "polynomial chaos": "methods",
        "Sobol' indices": "sensitivity",
        "reliability analysis": "reliability",
        "cross-validation": "fitting",
        "scikit-learn": "fitting",
        "samples": "sensitivity",
    }.items(),
)
def test_a_standard_term_heads_its_section(term, page):
    assert re.search(rf"^#+ .*{term}", (ROOT / "docs" / f"{page}.md").read_text("utf-8"), re.MULTILINE | re.IGNORECASE)
