"""Checks on the files that a command will write, made before it does any work."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path

from rolling_smc.errors import InputError


def check_outputs(outputs: Mapping[str, str | None], inputs: list[str | None]) -> None:
    """Refuse an output, given by its flag, that cannot be written or would replace another file."""
    taken = {Path(name).resolve(): "the input" for name in inputs if name and name != "-"}
    for flag, name in outputs.items():
        if name is None:
            continue
        path = Path(name) if name == "-" else Path(name).resolve()
        if path in taken and name != os.devnull:
            raise InputError(f"{flag} {name} is also {taken[path]}: choose another name")
        taken[path] = flag
        if name == "-" or (Path(name).exists() and not (path.is_file() or path.is_dir())):
            continue
        if path.is_dir() or name.endswith(("/", os.sep)):
            raise InputError(f"{flag} {name} is a folder: name a file")
        if not path.parent.is_dir():
            raise InputError(f"{flag} {name}: there is no folder {path.parent}; make it first")
        if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise InputError(f"{flag} {name} cannot be written: check its permissions")


def write_text(name: str, text: str) -> None:
    """Write a whole document to standard output for `-`, to a pipe, or atomically to a file."""
    from rolling_smc.files import write_atomically

    path = Path(name)
    if name == "-":
        sys.stdout.write(text)
    elif path.exists() and not path.is_file():
        path.write_text(text, encoding="utf-8")
    else:
        write_atomically(path.resolve(), text.encode(errors="replace"))
