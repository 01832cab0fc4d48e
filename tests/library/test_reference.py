"""Every public docstring describes its arguments, result and errors, and the reference page is made from them."""

import inspect
import re

import pytest
import typer.main

import umfast
from helpers import ROOT
from tools import reference
from umfast.cli import app
from umfast_surrogate.fitting.pipeline import fitter_for

CALLABLES = [getattr(umfast, name) for name in reference.FUNCTIONS.split()] + [umfast.Risk, umfast.Regressor]
CALLABLES += [own for cls in reference.CLASSES for own in reference.members(cls).values() if inspect.isfunction(own)]


def test_the_page_is_current():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "Run python tools/reference.py."


def test_every_public_name_is_on_the_page():
    assert all(f"## `{name}`" in reference.page() for name in umfast.__all__ if name != "__version__")


@pytest.mark.parametrize("function", CALLABLES, ids=lambda function: function.__qualname__)
def test_a_docstring_is_complete(function):
    signature, (prose, entries) = inspect.signature(function), reference.sections(function)
    described = [own.lstrip("*") for name, _, _ in entries.get("Parameters", []) for own in name.split(", ")]
    assert prose and sorted(described) == sorted(set(signature.parameters) - {"self"})
    assert ("Returns" in entries) == (signature.return_annotation is not None)
    assert "Raises" in entries or not described


def test_the_image_knows_every_command():
    known = re.findall(r"[\w-]+", (ROOT / "docker" / "entrypoint").read_text().split("healthcheck)")[1])
    assert set(typer.main.get_command(app).commands) <= set(known)


def test_the_architecture_shows_the_pipeline_as_the_code_has_it():
    assert inspect.getsource(fitter_for) in (ROOT / "docs" / "architecture.md").read_text("utf-8")
