"""A surrogate as a Functional Mock-up Unit of FMI 2.0, around its C file."""

import io
import sys
import uuid
import zipfile
from pathlib import Path

from ..common import UmfastError
from ..fitting.result import Fit
from .c import c_files, filled
from .description import SIGNATURE, described_errors, described_inputs, description

INTERFACE = "fmi_interface.c"
_BITS = 64 if sys.maxsize > 2**32 else 32
PLATFORM, _SUFFIX = {"win32": (f"win{_BITS}", "dll"), "darwin": ("darwin64", "dylib")}.get(
    sys.platform, (f"linux{_BITS}", "so")
)


def fmu_texts(fit: Fit, prefix: str) -> dict[str, str]:
    """Return the content of each file in the archive but the binary, the description first."""
    source, header = c_files(fit, prefix)
    names = [
        "".join(own if own.isprintable() else " " for own in name) for name in (*fit.inputs.names, *fit.output_names)
    ]
    if len(set(names)) < len(names):
        raise UmfastError("An FMU needs a name of its own for each input and output, and two of these share one.")
    values = {
        "prefix": prefix,
        "guid": f"{{{uuid.uuid5(uuid.NAMESPACE_OID, source)}}}",
        "inputs": described_inputs(fit),
        "errors": described_errors(fit),
    }
    return {
        "modelDescription.xml": filled(
            "modelDescription.xml", **values, signature=SIGNATURE, summary=description(fit)[0], names=names
        ),
        f"sources/{INTERFACE}": filled(INTERFACE, **values),
        "sources/surrogate.c": source,
        "sources/surrogate.h": header,
    }


def fmu_archive(texts: dict[str, str], prefix: str, library: Path | None) -> bytes:
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in texts.items():
            # The description is not compressed, so that its signature can be seen near the file's start.
            archive.writestr(name, text, zipfile.ZIP_STORED if name.endswith(".xml") else None)
        if library:
            archive.write(library, f"binaries/{PLATFORM}/{prefix}.{_SUFFIX}")
    return stream.getvalue()
