"""Narrows the gap between the lower and the upper bound, for a method that gives two.

Part of the gap is the noise of the inner draws. More of those are cheap to try, since they need no
compilation. The rest is the error of the fitted value, which takes more training paths, and with
them a finer basis.
"""

import dataclasses
import math

from srcv_jax._problem.feature import MAX_INNER_DRAWS
from srcv_jax._solving.estimator import Estimator
from srcv_jax._solving.hierarchy import MOST_GROWTH, Hierarchy

# The training paths grow no further than this.
_MAX_TRAIN_PATHS = 2**18
# A remedy is kept if it leaves less than this share of the gap.
_HELPED = 0.9
# It is tried again if it leaves less than this share.
_WORKING = 0.6


class GapNarrower:
    """Tries remedies on the hierarchy's present output.

    Attributes:
        why: the reason that it can do no more, once it cannot.
    """

    def __init__(self, grids: Hierarchy) -> None:
        self._grids, self._remedies, self.why = grids, [_more_draws, _more_training], ""

    def narrow(self) -> None:
        """Tries the next remedy."""
        grids, remedy = self._grids, self._remedies.pop(0)
        finest, share = grids.finest, math.inf
        estimator = remedy(finest.estimator)
        cap = grids.obstacle(estimator, grids.refinements(finest.refinement)) if estimator else ""
        if estimator and not cap:
            trial = grids.pilot(estimator, finest.refinement)
            share = trial.sample(grids.output).gap / finest.sample(grids.output).gap
            if share < _HELPED:
                grids.adopt(trial)
        if share < _WORKING or (share < _HELPED and remedy is _more_training):
            self._remedies.insert(0, remedy)
        if share < _WORKING and remedy is _more_training:
            self._remedies = [_more_draws, _more_training]
        if not self._remedies:
            self.why = cap or "neither more inner draws nor more training closes it. Pass a basis."


def _more_draws(estimator: Estimator) -> Estimator | None:
    draws = MOST_GROWTH * estimator.draws
    return dataclasses.replace(estimator, draws=draws) if draws <= MAX_INNER_DRAWS else None


def _more_training(estimator: Estimator) -> Estimator | None:
    plan = dataclasses.replace(estimator.plan, train_paths=MOST_GROWTH * estimator.plan.train_paths)
    return (
        dataclasses.replace(estimator, plan=plan) if plan.train_paths <= _MAX_TRAIN_PATHS else None
    )
