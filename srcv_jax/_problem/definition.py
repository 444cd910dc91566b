"""What users describe: an SDE, a payoff and the problem that joins them."""

import dataclasses
import functools
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srcv_jax._problem.correlation import is_correlation
from srcv_jax._problem.feature import Declaration, Feature
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._tracing.jaxprs import is_traced, namespace
from srcv_jax._tracing.tree import assign, node, static
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._piecewise import is_piecewise

# A date this close to maturity, relatively, is maturity.
DATE_TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True)
class Model:
    """What a built-in model knows beyond its coefficients."""

    scheme: Scheme | None = None
    # Conditions on the parameters and on (parameters, x0), each under the message for its failure.
    domain: Callable[[Any], Mapping[str, Numbers]] = lambda args: {}
    start: Callable[[Any, Numbers], Mapping[str, Numbers]] = lambda args, x0: {}
    # The rate and the dividend by which coordinate 0 grows, if it is otherwise a true martingale.
    # They are NaN for parameters at which it is not.
    carry: Callable[[Any], tuple[Any, Any]] | None = None
    features: tuple[Feature, ...] = ()


@node
class SDE:
    """dX = drift(t, X, args) dt + diffusion(t, X, args) dW, and any jumps.

    Attributes:
        drift: a function of one path, with `x` of shape (d,), that returns shape (d,).
        diffusion: returns a (d, m) matrix, or a (d,) vector for one Brownian motion a coordinate.
        args: any pytree. Its floats are differentiable, and new values do not recompile.
        corr: the (m, m) correlation matrix of W, which may be singular.
        jumps: an `srcv_jax.Jumps`.
    """

    drift: Callable[..., Any] = static()
    diffusion: Callable[..., Any] = static()
    args: Any = None
    corr: Numbers = None
    jumps: Declaration | None = None
    # Not an argument, so that `dataclasses.replace` with a new drift forgets the model's own step.
    _model: Model = static(default=Model(), init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("drift", "diffusion"):
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function {name}(t, x, args).")
        if self.corr is not None:
            assign(self, corr=checks.numbers("corr", self.corr, 2))
        if self.jumps is not None:
            checks.instance("jumps", self.jumps, Declaration, "an srcv_jax.Jumps(intensity, size)")
        _sde_is_valid(self)


@node
class Payoff:
    """A payoff with its parameters. The functions in `srcv_jax.payoffs` make these."""

    final: Callable[..., Any] = static()
    args: Any = None
    init: Callable[..., Any] | None = static(default=None)
    update: Callable[..., Any] | None = static(default=None)
    dates: Numbers = None
    # Whether args["strike"] is a vector of strikes, each to be priced on its own.
    many: bool = static(default=False)
    # From (args, dates, x0) to a warning about a contract that may not be what was meant, or "".
    caution: Callable[..., str] | None = static(default=None, repr=False)
    # What it does besides paying at maturity, such as monitoring a barrier between the nodes.
    features: tuple[Feature, ...] = ()


@node
class Problem:
    """E[exp(−discount · maturity) · payoff(X_maturity)], where X starts at `x0`.

    `payoff` is an object from `srcv_jax.payoffs`, or a function of `x` that returns one number.
    `discount` is a rate, or `srcv_jax.piecewise` rates.
    """

    sde: SDE
    payoff: Any
    x0: Numbers
    maturity: Numbers
    discount: Numbers = 0.0

    def __post_init__(self) -> None:
        checks.instance("sde", self.sde, SDE, "an srcv_jax.SDE, or a model from srcv_jax.models")
        assign(
            self,
            payoff=as_payoff(self.payoff),
            x0=checks.numbers("x0", self.x0, 1).reshape(-1),
            maturity=checks.numbers("maturity", self.maturity),
            discount=parameter("discount", self.discount),
        )
        is_valid(self)
        terms = self.payoff.args, self.payoff.dates, self.x0
        if self.payoff.caution and not is_traced(terms) and (doubt := self.payoff.caution(*terms)):
            warnings.warn(doubt, UserWarning, stacklevel=3)


@dataclasses.dataclass(frozen=True)
class _Plain:
    """A function of `x` alone, in the form of a final payoff."""

    function: Callable[..., Any]

    def __call__(self, t: Any, x: Any, state: Any, args: Any) -> Any:
        return self.function(x)


def as_payoff(payoff: Any) -> Payoff:
    if isinstance(payoff, Payoff):
        return payoff
    if not callable(payoff):
        raise TypeError("payoff must be a function of x, or come from srcv_jax.payoffs.")
    return Payoff(_Plain(payoff))


def features_of(problem: Problem) -> list[Feature]:
    """Returns those of the SDE and then those of the payoff, before they are lowered."""
    sde = problem.sde
    declared = [] if sde.jumps is None else [sde.jumps._feature()]
    return [*declared, *sde._model.features, *problem.payoff.features]


def parameter(name: str, value: Any, max_ndim: int = 0) -> Any:
    """Checked numbers, or a step function of t whose values are such numbers."""
    if not is_piecewise(value):
        return checks.numbers(name, value, max_ndim)
    checks.numbers(f"Each value of {name}", value.values[0], max_ndim)
    return value


def values_of(parameter: Any) -> Numbers:
    """All the values that a parameter takes, along a first axis."""
    return (
        parameter.values
        if is_piecewise(parameter)
        else namespace(parameter).asarray(parameter)[None]
    )


def is_float(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return isinstance(leaf, float) or (dtype is not None and jnp.issubdtype(dtype, jnp.floating))


def is_valid(problem: Problem) -> Numbers:
    """Raises for a value that is known to be wrong; returns a flag for the traced ones."""
    sde, dates, maturity = problem.sde, problem.payoff.dates, problem.maturity
    conditions = {
        "x0 must be finite.": abs(problem.x0) < np.inf,
        "discount must be finite.": abs(values_of(problem.discount)) < np.inf,
        "maturity must be finite and not negative.": (maturity >= 0) & (maturity < np.inf),
        **sde._model.start(sde.args, problem.x0),
    }
    if dates is not None:
        inside = (dates >= 0) & (dates <= maturity * (1 + DATE_TOLERANCE))
        conditions["dates must lie between 0 and maturity."] = inside
        conditions["dates must be in increasing order."] = dates[1:] >= dates[:-1]
    curves = filter(is_piecewise, jax.tree.leaves(problem, is_leaf=is_piecewise))
    flags = [checks.require_all(each) for each in (conditions, *(c.conditions() for c in curves))]
    valid = _sde_is_valid(sde) & _no_nan("payoff args", problem.payoff.args)
    return functools.reduce(operator.and_, flags, valid)


def _sde_is_valid(sde: SDE) -> Numbers:
    valid = _no_nan("args", sde.args) & checks.require_all(sde._model.domain(sde.args))
    if sde.jumps is not None:
        valid &= sde.jumps._is_valid()
    return valid if sde.corr is None else valid & is_correlation(sde.corr)


def _no_nan(name: str, tree: Any) -> Numbers:
    flags = [
        checks.not_nan(name + jax.tree_util.keystr(path), leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
        if is_float(leaf)
    ]
    return functools.reduce(operator.and_, flags, True)


def built_in(model: Model, sde: SDE) -> SDE:
    """Marks a new SDE as a built-in model, and checks its parameters."""
    assign(sde, _model=model)
    _sde_is_valid(sde)
    return sde
