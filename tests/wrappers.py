"""The glue that users write around a simulator, and the means to fill a disk."""

import resource
from contextlib import contextmanager

# It writes a deck of a fixed name, reads it back a moment later, and multiplies what it reads by an input.
FIXED_NAMES = """
import os, pathlib, time, umfast

LOG = pathlib.Path(__file__).with_name("log")

def function(x):
    pathlib.Path("deck.in").write_text(repr(float(x[0])))
    time.sleep(0.01)
    value = float(pathlib.Path("deck.in").read_text() or 0) * x[1]
    with LOG.open("a") as log:
        print(os.getpid(), repr(float(x[0])), repr(float(x[1])), file=log)
    return value

model = umfast.model(function, "a=uniform(1,2), b=uniform(1,2)")
"""


@contextmanager
def no_file_grows(pid):
    """Within the block, a process cannot write past the first bytes of any file, as on a full disk."""
    before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (64, before[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, before)
