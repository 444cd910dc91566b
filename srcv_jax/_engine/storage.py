"""`save` and `load`, which hold a control as the header and arrays of docs/saved-controls.md."""

import dataclasses
import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srcv_jax import bases, methods, schemes
from srcv_jax._engine import archive
from srcv_jax._engine.control import Control
from srcv_jax._engine.estimate import check_fits
from srcv_jax._features.book.method import PerTrade
from srcv_jax._features.exercise.rule import Exercising
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.importance import Mixture
from srcv_jax._problem.definition import SDE, Payoff, Problem
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower
from srcv_jax._problem.timeline import Timeline
from srcv_jax._reporting import checks
from srcv_jax._tracing.compiling import as_compiled
from srcv_jax.bases._basis import Custom, as_basis
from srcv_jax.bases._leading import Leading
from srcv_jax.schemes import _cev, _exact, _hull_white, _log_spot, _sabr, _square_root, _taylor
from srcv_jax.schemes._scheme import as_scheme

_USERS_OWN = "custom"

# The names in files. They outlive any renaming in the code.
_KINDS: dict[str, Any] = {
    **{name: type(getattr(methods, name)()) for name in ("smc", "rcv", "rrcv", "srcv")},
    **{name: type(getattr(methods, name)()) for name in ("adjoint", "neural", "auto", "sobol")},
    **{name: type(getattr(bases, name)()) for name in ("polynomial", "piecewise_polynomial")},
    "auto_basis": type(bases.auto()),
    "exercise": Exercising,
    "leading_basis": Leading,
    "per_trade": PerTrade,
}
_STEPS = {
    "euler": schemes.weak_euler(),
    "truncated_heston": schemes.truncated_heston(),
    "taylor2": schemes.weak_taylor2(),
    "tamed_taylor2": _taylor.TAMED_TAYLOR,
    "damped_taylor2": _taylor.DAMPED_TAYLOR,
    "gbm": _exact.GBM,
    "vasicek": _exact.VASICEK,
    "cir": _square_root.CIR,
    "heston": _square_root.HESTON,
    "cev": _cev.SAVED_CEV,
    "cev2": _cev.CEV,
    "sabr": _sabr.SABR,
    "hull_white": _hull_white.HULL_WHITE,
    "dupire": _log_spot.TABULATED,
}
# The steps that format version 3 added.
_LATER_STEPS = tuple(_STEPS[name].step for name in ("cev2", "hull_white", "dupire"))


def save(path: str | os.PathLike[str], control: Control) -> None:
    """Writes a control. The file appears whole or not at all, and holds no code.

    Args:
        path: the file to write, which is a NumPy archive.
        control: what `fit` returns.

    Examples:
        >>> import tempfile, jax, srcv_jax as sj
        >>> key = jax.random.key(0)
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sj.save(f"{folder}/call.npz", sj.fit(key, problem, method=sj.methods.sobol()))
        ...     control = sj.load(f"{folder}/call.npz", problem)
        >>> round(float(sj.evaluate(key, problem, control).mean), 2)
        10.45
    """
    checks.instance("control", control, Control, "what srcv_jax.fit returns")
    path, scheme = Path(path), control.scheme
    step = next((name for name, own in _STEPS.items() if own.step is scheme.step), _USERS_OWN)
    header: dict[str, Any] = {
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
    header["empty"] = sorted(entries.keys() - arrays.keys())
    archive.write(path, _first_version(control), header, arrays)


def _first_version(control: Control) -> int:
    """Returns the oldest format version that can hold the control, which most releases can read."""
    method = control.method
    if isinstance(method, PerTrade) or control.scheme.step in _LATER_STEPS:
        return 3
    if isinstance(method, Exercising):
        return 3 if method.skipped else 2
    return 1


def load(
    path: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    scheme: Any = None,
    basis: Any = None,
) -> Control:
    """Reads a control that `save` wrote.

    Args:
        path: the file to read.
        problem: if given, the control is checked against it now rather than by `evaluate`.
        scheme: your own step or scheme, if the control was fitted with one.
        basis: your own basis, if the control was fitted with one.

    Examples:
        >>> import tempfile, jax, srcv_jax as sj
        >>> key = jax.random.key(0)
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sj.save(f"{folder}/call.npz", sj.fit(key, problem, method=sj.methods.sobol()))
        ...     control = sj.load(f"{folder}/call.npz", problem)
        >>> round(float(sj.evaluate(key, problem, control).mean), 2)
        10.45
    """
    header, arrays = archive.read(Path(path))
    tree = _tree(arrays, header.get("empty", ()))
    try:
        method, own_step = _build(header["method"], basis), header["scheme"]["step"] == _USERS_OWN
        if own_step != (scheme is not None):
            raise _mismatch("scheme", own_step)
        base = as_scheme(scheme) if own_step else _STEPS[header["scheme"]["step"]]
        base = dataclasses.replace(base, **{k: header["scheme"][k] for k in ("noise", "smoothed")})
        shape = header["steps"], tuple(header["dimensions"])
        timeline = Timeline(**tree["timeline"]) if "timeline" in tree else None
        parameters, weight = jax.tree.map(_array, (tree["parameters"], tree["weight"]))
        tilts = Mixture(**jax.tree.map(_array, tree["tilts"])) if "tilts" in tree else None
        control = Control(parameters, weight, method, base, *shape, timeline, tilts)
    except KeyError as error:
        raise ValueError(
            f"{path} is damaged: it lacks or misnames {error}. Save it again."
        ) from None
    if basis is not None and not isinstance(getattr(method, "basis", None), Custom):
        raise _mismatch("basis", False)
    if not _is_consistent(control):
        raise ValueError(
            f"{path} is damaged: its arrays do not have the shapes that its header gives."
        )
    if problem is not None:
        checks.instance("problem", problem, Problem, "an srcv_jax.Problem")
        check_fits(control, problem, lower(problem))
    return control


def _array(entry: np.ndarray) -> jax.Array:
    """Converts to the working precision, which need not be the one that it was saved in."""
    return jnp.asarray(entry, float if entry.dtype.kind == "f" else None)


def _tree(arrays: dict[str, np.ndarray], empty: Sequence[str]) -> dict[str, Any]:
    """Returns the entries of a file as nested dicts."""
    tree: dict[str, Any] = {}
    for name, entry in {**arrays, **{name: {} for name in empty}}.items():
        *folders, leaf = name.split("/")
        functools.reduce(lambda branch, key: branch.setdefault(key, {}), folders, tree)[leaf] = (
            entry
        )
    return tree


def _is_consistent(control: Control) -> bool:
    """Whether the arrays are those of a control of its method, steps and dimensions."""
    outputs, parameters = control.weight.shape, control.parameters
    if isinstance(control.method, PerTrade):
        return len(outputs) <= 1 and all(map(_is_consistent, _kinds(control, control.method)))
    if control.method.is_sobol:
        # Any other matrix would change the law of the noise.
        rotation = np.asarray(parameters.get("rotation", 0.0))
        square = rotation.ndim == 2 and len(set(rotation.shape)) == 1 and not outputs
        return square and np.allclose(rotation.T @ rotation, np.eye(len(rotation)), atol=1e-5)
    (d, m, _), tilts = control.dimensions, control.tilts
    if tilts and (tilts.drifts.shape, tilts.shares.shape) != ((d + 1, m), (d + 1,)):
        return False
    if len(outputs) > 1 or any(
        x.shape[: len(outputs)] != outputs for x in jax.tree.leaves(parameters)
    ):
        return False
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[len(outputs) :], x.dtype), parameters
    )
    # JAX would clamp the number of a step that is missing.
    if any(x.shape[:1] != (control.steps,) for x in jax.tree.leaves(shapes.get("steps", shapes))):
        return False
    if isinstance(getattr(control.method, "basis", None), Custom):
        return True  # A wrong basis is more likely than a wrong file, and `evaluate` names it.

    def trial(parameters: Any) -> Any:
        d, m, carried = control.dimensions
        sde = SDE(lambda t, x, _: x, lambda t, x, _: jnp.ones((d, m)))
        payoff = Payoff(lambda t, x, *_: x[0], init=lambda *_: jnp.zeros(carried))
        task = lower(Problem(sde, payoff, np.ones(d), 1.0))
        scheme = dataclasses.replace(schemes.weak_euler(), noise=control.scheme.noise)
        chain = Chain(task, Landmarks.of(task).grid(1), scheme)
        noise = chain.law.noise(jnp.zeros((m + chain.law.pairs, 2)))
        return control.method.trial(chain, parameters, chain.start(2), noise)

    try:
        return jax.eval_shape(as_compiled(trial), shapes).shape == (2,)
    except (TypeError, ValueError, KeyError, IndexError):
        return False


def _kinds(control: Control, method: PerTrade) -> Iterator[Control]:
    """Yields the control of each kind of trade in a book, as if its trades were outputs."""
    d, m, _ = control.dimensions
    for number, (own, size, count) in enumerate(
        zip(method.methods, method.sizes, method.counts, strict=True)
    ):
        yield dataclasses.replace(
            control,
            parameters=control.parameters.get(str(number), {}),
            weight=jnp.ones(count),
            method=own,
            dimensions=(d, m, size - d),
        )


def _is_empty(branch: Any) -> bool:
    return isinstance(branch, dict) and not branch


def _describe(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_describe, value))
    if not isinstance(value, methods.Method | bases.Basis):
        return value
    kind = next((name for name, cls in _KINDS.items() if type(value) is cls), _USERS_OWN)
    if kind == _USERS_OWN and isinstance(value, methods.Method):
        raise TypeError("control must come from one of the methods in srcv_jax.methods.")
    names = [] if kind == _USERS_OWN else [x.name for x in dataclasses.fields(value)]  # type: ignore[arg-type]
    # An empty tuple is left out, since older releases lack the field that it is the default of.
    fields = {name: getattr(value, name) for name in names if getattr(value, name) != ()}
    return {"kind": kind, **{name: _describe(field) for name, field in fields.items()}}


def _build(description: Any, basis: Any) -> Any:
    if isinstance(description, list):
        return tuple(_build(each, basis) for each in description)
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
