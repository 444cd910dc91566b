"""Says what is wrong with quotes that no smooth surface fits, by their expiry and strike."""

import math
import warnings

import numpy as np

from srcv_jax.models._dupire.surface import SOUND_MARGIN, TICK, Quotes, Slice

# A quote may be moved by this much, a quarter of a vol point, before it counts as an arbitrage and
# not as noise.
MOST_MISS = 2.5e-3
_normal_cdf = np.vectorize(lambda x: math.erfc(-x / math.sqrt(2)) / 2)


def check(quotes: Quotes, surface: Slice, columns: np.ndarray) -> None:
    """Raises for the first expiry that is not sound or misses a quote. It warns of a near miss."""
    misses, strikes = np.abs(surface.misses), np.exp(quotes.log_strikes)
    for i, margins in enumerate(surface.margins):
        is_sound = margins.min() >= SOUND_MARGIN
        if is_sound and misses[i].max() <= MOST_MISS:
            continue
        distances = np.abs(quotes.moneyness[i] - columns[np.argmin(margins)])
        nearest = np.argmin(np.where(quotes.is_quoted[i], distances, np.inf))
        raise ValueError(
            _calendar(quotes, surface, i)
            or _butterfly(quotes, i)
            or f"vols are too steep or too jagged at expiry {quotes.expiries[i]:g}, near strike "
            f"{strikes[misses[i].argmax() if is_sound else nearest]:g}: each smooth surface that "
            "was tried has a butterfly arbitrage there, or nearly. Check those quotes, or set them "
            "to NaN."
        )
    if misses.max() > TICK:
        i, j = np.unravel_index(misses.argmax(), misses.shape)
        warnings.warn(
            f"dupire smoothed the quotes to free them of arbitrage, and misses the one at expiry "
            f"{quotes.expiries[i]:g} and strike {strikes[j]:g} by {100 * misses[i, j]:.2f} vol "
            "points.",
            UserWarning,
            stacklevel=4,
        )


def _calendar(quotes: Quotes, surface: Slice, i: int) -> str:
    """Describes the quote of expiry i whose total variance has fallen most, if any clearly has."""
    falls = -surface.increments[i] / (2 * quotes.vols[i] * quotes.expiries[i])  # In units of vol.
    j = np.argmax(falls := np.where(quotes.is_quoted[i], falls, 0))
    if not falls[j] > TICK:
        return ""
    earlier = quotes.is_quoted[i - 1]
    advice = "Correct one of those quotes, or set it to NaN."
    if not (earlier[: j + 1].any() and earlier[j:].any()):
        advice = "The earlier smile is extrapolated there, so it may help to give it a quote."
    return (
        f"vols have a calendar arbitrage at expiry {quotes.expiries[i]:g} and strike "
        f"{math.exp(quotes.log_strikes[j]):g}: vol² × expiry is less than at expiry "
        f"{quotes.expiries[i - 1]:g}, for the same ratio of strike to forward. {advice}"
    )


def _butterfly(quotes: Quotes, i: int) -> str:
    """Describes the three strikes of expiry i whose prices are most concave, if any are."""
    k, vols = (x[i][quotes.is_quoted[i]] for x in (quotes.moneyness, quotes.vols))
    if len(k) < 3:
        return ""
    spread, relative = vols * math.sqrt(quotes.expiries[i]), np.exp(k)
    d1 = spread / 2 - k / spread

    def concavity(sign: int) -> np.ndarray:
        prices = sign * (_normal_cdf(sign * d1) - relative * _normal_cdf(sign * (d1 - spread)))
        share = np.diff(relative)[:-1] / (relative[2:] - relative[:-2])
        return prices[1:-1] - (1 - share) * prices[:-2] - share * prices[2:]

    # Calls and puts give the same, but those out of the money keep their digits.
    excess = np.where(k[1:-1] > 0, concavity(1), concavity(-1))
    j = np.argmax(excess * np.exp(np.minimum(d1[1:-1] ** 2 / 2, 700)))  # In units of vol.
    if not excess[j] > 0:
        return ""
    low, middle, high = relative[j : j + 3] * math.exp(quotes.log_forwards[i])
    return (
        f"vols have a butterfly arbitrage at expiry {quotes.expiries[i]:g} and strike {middle:g}: "
        f"that option costs more than the mix of those at {low:g} and {high:g} that always pays as "
        "much. Correct one of the three quotes, or set it to NaN."
    )
