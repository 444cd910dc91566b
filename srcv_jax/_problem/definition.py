"""What users describe: an SDE, a payoff and the problem that joins them."""

import abc
import copy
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

# Two times this close, relatively, are one. That is some ten roundings in float32.
DATE_TOLERANCE = 1e-6
# The fields of an SDE that hold a `Declaration`, and how a user writes each.
_DECLARED = {
    "jumps": "srcv_jax.Jumps(intensity, size)",
    "dated_jumps": "srcv_jax.DatedJumps(dates, size)",
}


@dataclasses.dataclass(frozen=True)
class TermStructure:
    """What a model of interest rates knows in closed form."""

    bond: Callable[..., Any]  # `bond(t, x, maturity, args)`; see `bonds`.
    short_rate: Callable[..., Any]  # `short_rate(t, x, args)`
    # What integrates that very rate exactly, if it is a problem's `discount`.
    exact_discounting: Feature


class Tabulated(abc.ABC):
    """A diffusion that reads a table, which is made from the SDE's `args` once for all paths."""

    fixed: tuple[str, ...] = ()  # As for a `Model`: the `args` that only say how the table is made.

    @abc.abstractmethod
    def with_table(self, args: Any) -> Any:
        """Returns the `args` with their table, as the SDE's coefficients and its step get them."""


@dataclasses.dataclass(frozen=True)
class Model:
    """What is known of an SDE beyond its coefficients, as it is of a built-in model."""

    scheme: Scheme | None = None
    # Conditions on the parameters and on (parameters, x0), each under the message for its failure.
    domain: Callable[[Any], Mapping[str, Numbers]] = lambda args: {}
    start: Callable[[Any, Numbers], Mapping[str, Numbers]] = lambda args, x0: {}
    # The rate and the dividend by which coordinate 0 grows, if it is otherwise a true martingale.
    # They are NaN for parameters at which it is not.
    carry: Callable[[Any], tuple[Any, Any]] | None = None
    features: tuple[Feature, ...] = ()
    # Other steps that are valid for it, which saved controls may name.
    saved_schemes: tuple[Scheme, ...] = ()
    is_users_own: bool = False  # Whether its scheme was found for coefficients that a user wrote.
    term_structure: TermStructure | None = None
    # The pytree paths, in a problem, of the floats that `greeks` must leave out, or their prefixes.
    fixed: tuple[str, ...] = ()

    @property
    def bond(self) -> Callable[..., Any] | None:
        return self.term_structure.bond if self.term_structure else None

    @property
    def is_continuous(self) -> bool:
        """Whether its coefficients are known to be continuous, whatever their code compares."""
        return self.scheme is not None and not self.is_users_own


@node
class SDE:
    """dX = drift(t, X, args) dt + diffusion(t, X, args) dW, and any jumps.

    Attributes:
        drift: a function of one path, with `x` of shape (d,), that returns shape (d,).
        diffusion: returns a (d, m) matrix, or a (d,) vector for one Brownian motion a coordinate.
        args: any pytree. Its floats are differentiable, and new values do not recompile.
        corr: the (m, m) correlation matrix of W, which may be singular.
        jumps: an `srcv_jax.Jumps`, for jumps at random times.
        dated_jumps: an `srcv_jax.DatedJumps`, for jumps on known dates.
    """

    drift: Callable[..., Any] = static()
    diffusion: Callable[..., Any] = static()
    args: Any = None
    corr: Numbers = None
    jumps: Declaration | None = None
    dated_jumps: Declaration | None = None
    # Not an argument, so that `dataclasses.replace` with a new drift forgets the model's own step.
    _model: Model = static(default=Model(), init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("drift", "diffusion"):
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function {name}(t, x, args).")
        if self.corr is not None:
            assign(self, corr=checks.numbers("corr", self.corr, 2))
        for name, example in _DECLARED.items():
            if (value := getattr(self, name)) is not None and getattr(value, "_field", "") != name:
                raise TypeError(f"{name} must be an {example}; got {checks.shown(value)}.")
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
    # Whether it pays on its dates. `update` then gets each date's discount factor in place of a
    # weight, and `final` returns what has been paid, in money of time 0. If the flows can be
    # cancelled, `final` is the amount for cancelling them, and that feature knows what was paid.
    pays_on_dates: bool = static(default=False, repr=False)
    # For such a payoff: `at_maturity(t, x, state, args)` is paid then too, if it is given.
    at_maturity: Callable[..., Any] | None = static(default=None, repr=False)
    # Makes the variant that can be taken before maturity, if `final` as it stands would be wrong.
    # The last entry of that variant's state is the same on all paths.
    if_stopped: Callable[["Payoff"], "Payoff"] | None = static(default=None, repr=False)


@node
class Problem:
    """E[exp(−discount · maturity) · payoff(X_maturity)], where X starts at `x0`.

    `payoff` is an object from `srcv_jax.payoffs`, or a function of `x`. It may return one number,
    or any array or pytree of them, each of which is priced on the same paths.

    `discount` is a rate, `srcv_jax.piecewise` rates, or a short rate `discount(t, x, args)` that is
    integrated along each path. That function gets the SDE's `args`.
    """

    sde: SDE
    payoff: Any
    x0: Numbers
    maturity: Numbers
    discount: Any = 0.0

    def __post_init__(self) -> None:
        checks.instance("sde", self.sde, SDE, "an srcv_jax.SDE, or a model from srcv_jax.models")
        assign(
            self,
            payoff=as_payoff(self.payoff),
            x0=checks.numbers("x0", self.x0, 1).reshape(-1),
            maturity=checks.numbers("maturity", self.maturity),
            discount=parameter_or_function("discount", self.discount),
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


def with_terms(problem: Problem, payoff: Payoff, maturity: Numbers) -> Problem:
    """Returns the problem with another payoff and maturity, without checking it again."""
    other = copy.copy(problem)
    assign(other, payoff=payoff, maturity=maturity)
    return other


def with_drawn_features(payoff: Payoff) -> Payoff:
    """Returns the payoff that pays each path a draw from its law; see `Feature.drawn`."""
    return dataclasses.replace(payoff, features=tuple(each.drawn() for each in payoff.features))


def coefficient_args(sde: SDE) -> Any:
    """Returns the SDE's `args`, with any table that its diffusion reads."""
    return sde.diffusion.with_table(sde.args) if isinstance(sde.diffusion, Tabulated) else sde.args


def fixed_paths(sde: SDE) -> tuple[str, ...]:
    """Returns the pytree paths of the floats in a problem that `greeks` must leave out."""
    return sde._model.fixed + (sde.diffusion.fixed if isinstance(sde.diffusion, Tabulated) else ())


def declarations_of(sde: SDE) -> list[Declaration]:
    return [each for name in _DECLARED if (each := getattr(sde, name)) is not None]


def parameter_or_function(name: str, value: Any) -> Any:
    """A checked `parameter`, or a function made a pytree so that it can stand in its place."""
    if isinstance(value, jax.tree_util.Partial):
        return value
    if callable(value) and not is_piecewise(value):
        return jax.tree_util.Partial(value)
    return parameter(name, value)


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


def date_tolerance(dates: Any, end: Any) -> Any:
    """Returns how near a time must be to each date to be that date, in a horizon up to `end`."""
    return DATE_TOLERANCE * (dates + DATE_TOLERANCE * end)


def is_float(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return isinstance(leaf, float) or (dtype is not None and jnp.issubdtype(dtype, jnp.floating))


def is_valid(problem: Problem) -> Numbers:
    """Raises for a value that is known to be wrong; returns a flag for the traced ones."""
    sde, maturity = problem.sde, problem.maturity
    conditions = {
        "x0 must be finite.": abs(problem.x0) < np.inf,
        "maturity must be finite and not negative.": (maturity >= 0) & (maturity < np.inf),
        **sde._model.start(sde.args, problem.x0),
    }
    if not isinstance(problem.discount, jax.tree_util.Partial):
        conditions["discount must be finite."] = abs(values_of(problem.discount)) < np.inf
    valid = checks.require_all(conditions) & _sde_is_valid(sde)
    valid &= _curves_are_valid((sde, problem.discount))
    return valid & payoff_is_valid(problem.payoff, maturity)


def payoff_is_valid(payoff: Payoff, maturity: Numbers) -> Numbers:
    """Does for a payoff and its maturity what `is_valid` does for a problem."""
    valid = _no_nan("payoff args", payoff.args) & _curves_are_valid(payoff.args)
    if payoff.dates is not None:
        valid &= dates_are_valid(payoff.dates, maturity)
    if payoff.pays_on_dates and payoff.dates is not None:
        valid &= dates_are_apart(payoff.dates, maturity)
    return functools.reduce(operator.and_, (x.is_valid(maturity) for x in payoff.features), valid)


def dates_are_valid(dates: Numbers, maturity: Numbers) -> Numbers:
    inside = (dates >= 0) & (dates <= maturity * (1 + DATE_TOLERANCE))
    valid = checks.require_each(inside, "dates must lie between 0 and maturity", dates)
    ordered = dates[1:] >= dates[:-1]
    return valid & checks.require_each(ordered, "dates must be in increasing order", dates[1:])


def dates_are_apart(dates: Numbers, maturity: Numbers) -> Numbers:
    """Requires each date to get a node of its own. Merging moves two dates by a tolerance each."""
    apart = dates[1:] - dates[:-1] > 4 * DATE_TOLERANCE * maturity
    return checks.require_each(apart, "dates must be in increasing order, each once", dates[1:])


def _curves_are_valid(tree: Any) -> Numbers:
    curves = filter(is_piecewise, jax.tree.leaves(tree, is_leaf=is_piecewise))
    flags = [checks.require_all(curve.conditions()) for curve in curves]
    return functools.reduce(operator.and_, flags, True)


def _sde_is_valid(sde: SDE) -> Numbers:
    valid = _no_nan("args", sde.args) & checks.require_all(sde._model.domain(sde.args))
    for declaration in declarations_of(sde):
        valid &= declaration._is_valid()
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
