"""Describing the small program, and looking for what its runs have left behind."""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

SQUARE = "a=uniform(-1,1), b=uniform(-1,1)"
COMMAND = [sys.executable, "-IS", str(Path(__file__).with_name("small_program.py"))]
BY_PATTERN, FROM_TABLE = "y = { pattern = 'y = (\\S+)' }", 'y = { file = "history.csv", column = "y" }'


def described(folder, outputs=FROM_TABLE, entries="", **deck):
    """Write a description and its deck, and return the description's path."""
    lines = {"a": "{{ a }}", "b": "{{ b }}", "log": folder / "log", **deck}
    (folder / "deck.in").write_text("".join(f"{key}={value}\n" for key, value in lines.items()))
    head = f'command = {json.dumps(COMMAND)}\ninputs = "{SQUARE}"\ntemplates = ["deck.in"]'
    (folder / "wave.toml").write_text(f"{head}\n{entries}\n[outputs]\n{outputs}\n")
    return folder / "wave.toml"


def logged(folder):
    """Return the process id and the inputs of each run that has begun, and of each child of a hung one."""
    return [line.split() for line in (folder / "log").read_text().splitlines()] if (folder / "log").exists() else []


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (holds := condition()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return holds


def _lives(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    return False


def all_have_ended(folder):
    return eventually(lambda: not any(_lives(pid) for pid, *_ in logged(folder)))
