"""Reads and writes the file that holds a saved control variate.

The file is a NumPy `.npz` archive: a zip of arrays, one of which is a JSON header. `srcv_jax.save`
and `srcv_jax.load` decide what goes into it, and this module handles the container. Writing is
atomic. Reading does not trust the file: it unpickles nothing, and checks sizes before it allocates.
"""

import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

# The header's "format" entry, which tells a saved control from any other `.npz` file.
_FORMAT = "srcv_jax control"
# The newest format version that can be read. Version 2 is for controls with an exercise rule, and
# version 3 for those of a book, of the step "cev2", or with a rule that skips some of the state.
_VERSION = 3
# A file may unpack to this many bytes (256 MiB), or to its own size if that is more, so a zip bomb
# cannot fill the memory. `save` compresses nothing, so its files always pass.
_MAX_BYTES = 2**28
# The exceptions that reading a damaged or foreign file raises. `read` reports them as ValueError.
_FAULTS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
    *(KeyError, TypeError, ValueError, RuntimeError),
)


def write(path: Path, version: int, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Writes `header` and `arrays` to `path` atomically: the file appears whole or not at all.

    The header also gets the format, the `version`, and the arrays' names and shapes. A file that is
    replaced keeps its permissions, and a symbolic link is followed rather than replaced.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path must be in a folder that exists; got {str(path)!r}.")
    path = path.resolve()
    shapes = {name: array.shape for name, array in arrays.items()}
    header = {
        "format": _FORMAT,
        "version": version,
        **header,
        "arrays": sorted(arrays),
        "shapes": shapes,
    }
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            np.savez(file, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns the header and the named arrays of the file at `path`.

    It raises ValueError if the file is damaged, is not a control, would unpack to too many bytes,
    or has a newer format.
    """
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _contents(archive, max(_MAX_BYTES, path.stat().st_size))
        except _RefusedError as error:
            raise ValueError(f"{path} {error}") from None
        except _FAULTS as error:
            raise ValueError(
                f"{path} is cut short, damaged or not a control from srcv_jax.save."
            ) from error


class _RefusedError(Exception):
    """A file is rejected for a specific reason. The message reads on from the file's path."""


def _contents(archive: zipfile.ZipFile, limit: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns the checked header and arrays of an archive that unpacks to at most `limit` bytes."""
    if (size := sum(entry.file_size for entry in archive.infolist())) > limit:
        raise _RefusedError(f"would unpack to {size:,} bytes, and the limit is {limit:,}.")
    header = json.loads(str(_array(archive, "header")))
    if header["format"] != _FORMAT:
        raise ValueError(header["format"])
    if header["version"] > _VERSION:
        raise _RefusedError(
            f"has format version {header['version']}, and this srcv_jax reads up to {_VERSION}. "
            "Upgrade srcv_jax."
        )
    arrays = {name: _array(archive, name) for name in header["arrays"]}
    for name, shape in header.get("shapes", {}).items():
        if arrays[name].shape != tuple(shape):
            raise _RefusedError(
                f"is damaged: {name} has shape {arrays[name].shape}, not {tuple(shape)}."
            )
    return header, arrays


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Returns the array `name`, after checking that its entry is large enough for its shape."""
    entry, npy = archive.getinfo(f"{name}.npy"), np.lib.format
    with archive.open(entry) as member:
        # NumPy would allocate whatever shape the entry claims, before reading any of it.
        old = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(member)
        if math.prod(shape) * dtype.itemsize > entry.file_size:
            raise ValueError(f"{name} claims the shape {shape}.")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)
