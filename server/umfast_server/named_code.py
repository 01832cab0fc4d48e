"""Python code that is named as file.py:object or module:object."""

import ast
import hashlib
import importlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.calls import describe_error


def names_code(source: Any) -> bool:
    return isinstance(source, str) and ":" in source and not (os.path.isfile(source) or source.endswith(".toml"))


@cache
def _run_file(path: Path, content: bytes) -> ModuleType:
    name = path.stem if path.stem not in sys.modules else f"{path.stem}_{hashlib.sha256(content).hexdigest()[:8]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    sys.path.insert(0, str(path.parent))  # As for a script, so that its neighbours can be imported.
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    exec(compile(content, path, "exec"), vars(module))
    return module


def code_digest(text: str | bytes) -> str:
    """Return a digest of Python code that comments, layout and docstrings do not change."""
    tree = ast.parse(text)
    if "__doc__" not in ast.unparse(tree):
        for node in ast.walk(tree):
            is_documented = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef)
            if is_documented and ast.get_docstring(node) is not None:  # type: ignore[arg-type]
                del node.body[0]  # type: ignore[attr-defined]
    return hashlib.sha256(ast.unparse(tree).encode()).hexdigest()


def _imported_files(file: Path, content: bytes, home: Path) -> Iterator[Path]:
    """Yield the files under `home` that the import statements of a file name."""
    for node in ast.walk(ast.parse(content)):
        if isinstance(node, ast.Import):
            base, modules = home, [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = file.parents[min(node.level, len(file.parents)) - 1] if node.level else home
            modules = [f"{node.module or ''}.{alias.name}" for alias in node.names]
        else:
            continue
        for module in modules:
            place = base
            for part in filter(None, module.split(".")):
                place /= part
                yield from filter(Path.is_file, (place.with_suffix(".py"), place / "__init__.py"))


@dataclass(frozen=True)
class NamedCode:
    """An object in a module. A file's `content` is read once, so that every worker runs what the job started with."""

    place: str
    attribute: str
    content: bytes | None = field(default=None, repr=False)

    @classmethod
    def of(cls, text: str) -> Self:
        place, _, attribute = text.rpartition(":")
        if not place.endswith(".py"):
            if os.getcwd() not in sys.path:
                sys.path.append(os.getcwd())
            return cls(place, attribute)
        if not os.path.isfile(place):
            raise UmfastError(f"There is no file {place}.")
        return cls(os.path.realpath(place), attribute, Path(place).read_bytes())

    def __repr__(self) -> str:
        return repr(f"{self.place}:{self.attribute}")

    def _module(self) -> ModuleType:
        return (
            importlib.import_module(self.place) if self.content is None else _run_file(Path(self.place), self.content)
        )

    def load(self) -> Any:
        """Return the object, or an instance if it is a class."""
        try:
            module = self._module()
            if not hasattr(module, self.attribute):
                raise UmfastError(f"it defines no '{self.attribute}'")
            found = getattr(module, self.attribute)
            return found() if isinstance(found, type) else found
        except (Exception, SystemExit) as error:
            cause = describe_error(error).rstrip(".")
            raise UmfastError(f"Cannot load {self.place}:{self.attribute}: {cause}.") from None

    def parts(self) -> dict[str, str]:
        """Return a digest of its source file, and of each file beside it that it imports, by their names in words."""
        parts = {"the object that is named": self.attribute}
        file = Path(getattr(self._module(), "__file__", None) or "")
        if file.suffix != ".py":
            return parts
        contents = {file: file.read_bytes() if self.content is None else self.content}
        pending = [file]
        while pending:
            current = pending.pop()
            try:
                parts[f"the file {os.path.relpath(current, file.parent)}"] = code_digest(contents[current])
            except (SyntaxError, ValueError):  # Then it cannot have been imported.
                continue
            for imported in set(_imported_files(current, contents[current], file.parent)) - set(contents):
                contents[imported] = imported.read_bytes()
                pending.append(imported)
        return parts
