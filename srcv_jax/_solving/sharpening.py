"""Closes the gap between the two bounds of early exercise.

Part of it is the noise of the inner draws, which is cheap to try, since more need no compilation.
The rest is the error of the fitted value, which takes more training paths and so a finer basis.
"""

import dataclasses
import math

from srcv_jax._solving.ladder import Ladder
from srcv_jax._solving.recipe import Recipe
from srcv_jax.methods._exercise import MAX_DRAWS

_GROWTH, _MAX_TRAIN_PATHS = 4, 2**18
# A remedy is kept if it leaves this share of the gap or less, and is tried again at the second.
_HELPED, _WORKING = 0.9, 0.6


class Sharpener:
    """For the ladder's present strike. `why` says why it can do no more, once it cannot."""

    def __init__(self, ladder: Ladder) -> None:
        self._ladder, self._remedies, self.why = ladder, [_more_draws, _more_training], ""

    def sharpen(self) -> None:
        """Tries the next remedy."""
        ladder, remedy = self._ladder, self._remedies.pop(0)
        top, share = ladder.top, math.inf
        recipe, cap = remedy(top.recipe), ""
        if recipe is not None and not (cap := ladder.obstacle(recipe, ladder.rungs(top.rung))):
            trial = ladder.pilot(recipe, top.rung)
            share = trial.sample(ladder.strike).gap / top.sample(ladder.strike).gap
            if share < _HELPED:
                ladder.adopt(trial)
        if share < _WORKING or (share < _HELPED and remedy is _more_training):
            self._remedies.insert(0, remedy)
        if share < _WORKING and remedy is _more_training:
            self._remedies = [_more_draws, _more_training]
        if not self._remedies:
            self.why = cap or "neither more inner draws nor more training closes it. Pass a basis."


def _more_draws(recipe: Recipe) -> Recipe | None:
    draws = _GROWTH * recipe.draws
    return dataclasses.replace(recipe, draws=draws) if draws <= MAX_DRAWS else None


def _more_training(recipe: Recipe) -> Recipe | None:
    plan = dataclasses.replace(recipe.plan, train_paths=_GROWTH * recipe.plan.train_paths)
    return dataclasses.replace(recipe, plan=plan) if plan.train_paths <= _MAX_TRAIN_PATHS else None
