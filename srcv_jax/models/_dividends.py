"""Cash dividends, which any model of a spot can pay."""

import dataclasses
from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array

from srcv_jax._features.dated_jumps.feature import DatedJumps
from srcv_jax._problem.definition import SDE, built_in
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax.models._diffusions import is_all_spots
from srcv_jax.models._domains import Args
from srcv_jax.schemes._piecewise import Piecewise

_NAME = "cash_dividends"


def with_dividends(sde: SDE, times: Numbers, amounts: Numbers) -> SDE:
    """Returns the model with cash dividends: at each of `times` the spot S becomes (S − amount)⁺.

    The volatility applies to the whole of S, and any dividend yield still applies. A payoff or an
    exercise on one of the times sees the spot after the dividend. The amounts join the SDE's `args`
    as "cash_dividends", so `greeks` has a derivative by each.

    Args:
        sde: a model whose coordinate 0 is a spot, or your own SDE with a dict as its `args`.
        times: increasing times after 0. Those beyond a problem's maturity are ignored.
        amounts: one for each time. Under `gbm` or `local_vol` with several assets, a row for each
            time and a column for each asset. In any other SDE only coordinate 0 pays.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> stock = sj.models.with_dividends(sj.models.gbm(0.0, 0.2), [0.25, 0.75], [2.0, 3.0])
        >>> round(sj.solve(jax.random.key(0), sj.Problem(stock, lambda x: x, 100.0, 1.0)).mean)
        95
    """
    checks.instance("sde", sde, SDE, "an srcv_jax.SDE, or a model from srcv_jax.models")
    if sde._model.term_structure:
        raise ValueError("sde must be a model of a spot, and not a model of interest rates.")
    if sde.dated_jumps is not None or not isinstance(sde.args, dict | None):
        raise ValueError("sde must have a dict as its args, and no dated jumps or dividends yet.")
    times, amounts = checks.numbers("times", times, 1), checks.numbers("amounts", amounts, 2)
    times, amounts = times.reshape(-1), amounts.reshape(amounts.shape or 1)
    if len(amounts) != len(times):
        raise ValueError(
            f"amounts must have an entry for each of {len(times)} times; got {len(amounts)}."
        )
    jumps = DatedJumps(times, _Dividend(is_all_spots(sde)))
    args = {**(sde.args or {}), _NAME: Piecewise(times, amounts)}
    model = dataclasses.replace(sde._model, carry=None, domain=_WithDividends(sde._model.domain))
    return built_in(model, dataclasses.replace(sde, args=args, dated_jumps=jumps))


@dataclasses.dataclass(frozen=True)
class _WithDividends:
    """A model's conditions on its parameters, and one more."""

    domain: Callable[[Args], Mapping[str, Numbers]]

    def __call__(self, args: Args) -> dict[str, Numbers]:
        return {**self.domain(args), "amounts must not be negative.": args[_NAME].values >= 0}


@dataclasses.dataclass(frozen=True)
class _Dividend:
    """The size of the jump. It is written with kinks alone, so that autodiff goes through it."""

    is_all_spots: bool

    def __call__(self, t: Array, x: Array, z: Array, args: Args) -> Array:
        amounts, spots = args[_NAME](t).reshape(-1), len(x) if self.is_all_spots else 1
        if len(amounts) != spots:
            raise ValueError(
                f"amounts must have a column for each of the {spots} spots; got {len(amounts)}."
            )
        paid = jnp.minimum(jnp.maximum(x[:spots], 0.0), amounts)
        return jnp.concatenate([-paid, jnp.zeros(len(x) - spots)])
