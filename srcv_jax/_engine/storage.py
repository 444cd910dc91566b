"""Controls on disk: a zip of NumPy arrays and a JSON header, as docs/api.md specifies."""

import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srcv_jax import bases, methods, schemes
from srcv_jax._engine.control import Control
from srcv_jax._engine.estimate import check_fits
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.task import lower
from srcv_jax._reporting import checks
from srcv_jax.bases._basis import as_basis
from srcv_jax.schemes import _exact, _square_root, _taylor
from srcv_jax.schemes._scheme import as_scheme

_FORMAT = "srcv_jax control"
_VERSION = 1
_USERS_OWN = "custom"

# The names in files. They outlive any renaming in the code.
_KINDS: dict[str, Any] = {
    **{name: type(getattr(methods, name)()) for name in ("smc", "rcv", "rrcv", "srcv")},
    **{name: type(getattr(methods, name)()) for name in ("adjoint", "neural", "auto")},
    **{name: type(getattr(bases, name)()) for name in ("polynomial", "piecewise_polynomial")},
    "auto_basis": type(bases.auto()),
}
_STEPS = {
    "euler": schemes.weak_euler(),
    "truncated_heston": schemes.truncated_heston(),
    "taylor2": schemes.weak_taylor2(),
    "tamed_taylor2": _taylor.TAMED_TAYLOR,
    "gbm": _exact.GBM,
    "vasicek": _exact.VASICEK,
    "cir": _square_root.CIR,
    "heston": _square_root.HESTON,
    "cev": _square_root.CEV,
}


def save(path: str | os.PathLike[str], control: Control) -> None:
    """Writes a control. The file appears whole or not at all, and holds no code."""
    checks.instance("control", control, Control, "what srcv_jax.fit returns")
    path, scheme = Path(path), control.scheme
    step = next((name for name, own in _STEPS.items() if own.step is scheme.step), _USERS_OWN)
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "method": _describe(control.method),
        "scheme": {"step": step, "noise": scheme.noise, "smoothed": scheme.smoothed},
        "steps": control.steps,
        "dimensions": control.dimensions,
    }
    entries = {
        jax.tree_util.keystr(keys, simple=True, separator="/"): leaf
        for keys, leaf in jax.tree.leaves_with_path(control, is_leaf=_is_empty)
    }
    arrays = {name: np.asarray(leaf) for name, leaf in entries.items() if not _is_empty(leaf)}
    header["arrays"], header["empty"] = sorted(arrays), sorted(entries.keys() - arrays.keys())
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path must be in a folder that exists; got {str(path)!r}.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, allow_pickle=False, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load(
    path: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    scheme: Any = None,
    basis: Any = None,
) -> Control:
    """Reads a control that `save` wrote.

    Args:
        problem: if given, the control is checked against it now rather than by `evaluate`.
        scheme: your own step or scheme, if the control was fitted with one.
        basis: your own basis, if the control was fitted with one.
    """
    header, tree = _read(Path(path))
    try:
        method, own_step = _build(header["method"], basis), header["scheme"]["step"] == _USERS_OWN
        if own_step != (scheme is not None):
            raise _mismatch("scheme", own_step)
        base = as_scheme(scheme) if own_step else _STEPS[header["scheme"]["step"]]
        base = dataclasses.replace(base, **{k: header["scheme"][k] for k in ("noise", "smoothed")})
        shape = header["steps"], tuple(header["dimensions"])
        control = Control(tree["parameters"], tree["weight"], method, base, *shape)
    except KeyError as error:
        raise ValueError(
            f"{path} is damaged: it lacks or misnames {error}. Save it again."
        ) from None
    if basis is not None and header["method"].get("basis") != {"kind": _USERS_OWN}:
        raise _mismatch("basis", False)
    if problem is not None:
        check_fits(control, problem, lower(problem))
    return control


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header, and the arrays as a tree of dicts."""
    unreadable = ValueError(f"{path} is cut short, damaged or not a control from srcv_jax.save.")
    faults = (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, TypeError, ValueError)
    with path.open("rb") as file:
        try:
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(str(archive["header"]))
            ours, newer = header["format"] == _FORMAT, header["version"] > _VERSION
            arrays = (
                {name: archive[name] for name in header["arrays"]} if ours and not newer else {}
            )
        except (*faults, NotImplementedError) as error:
            raise unreadable from error
    if not ours:
        raise unreadable
    if newer:
        raise ValueError(
            f"{path} has format version {header['version']}, and this srcv_jax reads up to "
            f"{_VERSION}. Upgrade srcv_jax."
        )
    tree: dict[str, Any] = {}
    entries: dict[str, Any] = {name: jnp.asarray(array) for name, array in arrays.items()}
    entries |= {name: {} for name in header.get("empty", ())}
    for name, entry in entries.items():
        *folders, leaf = name.split("/")
        branch = tree
        for folder in folders:
            branch = branch.setdefault(folder, {})
        branch[leaf] = entry
    return header, tree


def _is_empty(branch: Any) -> bool:
    return isinstance(branch, dict) and not branch


def _describe(value: Any) -> Any:
    if not isinstance(value, methods.Method | bases.Basis):
        return value
    kind = next((name for name, cls in _KINDS.items() if type(value) is cls), _USERS_OWN)
    if kind == _USERS_OWN and isinstance(value, methods.Method):
        raise TypeError("control must come from one of the methods in srcv_jax.methods.")
    fields = {} if kind == _USERS_OWN else vars(value)
    return {"kind": kind, **{name: _describe(field) for name, field in fields.items()}}


def _build(description: Any, basis: Any) -> Any:
    if not isinstance(description, dict):
        return description
    fields = {name: _build(field, basis) for name, field in description.items() if name != "kind"}
    if description["kind"] != _USERS_OWN:
        return _KINDS[description["kind"]](**fields)
    if basis is None:
        raise _mismatch("basis", True)
    return as_basis(basis)


def _mismatch(name: str, needed: bool) -> ValueError:
    if needed:
        return ValueError(
            f"This control has your own {name}; pass it again, as load(path, {name}=…)."
        )
    return ValueError(f"This control has no {name} of your own; leave out {name}.")
