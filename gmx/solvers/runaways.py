"""Rules whose worst case runs away, onto a pole or far along a tail. The risk may be so for all rules, or for all but
those on an exact line or point, as with unbiased estimates. Mass on the pole, or at the end of the search's reach,
would hide the way to those. So the pool gets tamer priors."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gmx.solvers import tails
from gmx.solvers.exchange import TINY, Prior, Risk, Worst
from gmx.solvers.lp import LPFailure
from gmx.solvers.priors import PriorClass

REMOTE = 1e12  # scales from the focus


def is_vast(found: Worst) -> bool:
    """Beside the risk's usual size, of which the noise is 1e-12."""
    return found.infinite or found.lower > 1e20 * found.noise > 1e20 * TINY


def central_prior(priors: PriorClass) -> Prior:
    """Without conditions any point is a prior, and one at an end may well lie on a pole."""
    space, points = priors.space, priors.scan.mesh.points[priors.scan.core]
    points = points[((points > space.low) & (points < space.high)).all(axis=1)]
    if priors.rows.conditions or not len(points):
        return priors.feasible.prior
    offsets = np.abs((points - priors.rows.centre) / priors.rows.scale - 0.5).sum(axis=1)
    return Prior(points[[offsets.argmin()]], np.ones(1))


class Runaways:
    """`misses` counts the rules in a row that could not dodge the mass that beat the one before."""

    def __init__(self, priors: PriorClass) -> None:
        self.priors, self.misses, self._has_dodged = priors, 0, False

    def runs_away(self, found: Worst) -> bool:
        return is_vast(found) or (self._has_dodged and self._is_remote(found.prior))

    def nearer(self, found: Worst, risk: Risk, slack: float) -> Prior:
        """A remote atom makes the envelope too steep for doubles, so a prior without one is taken if it is as bad."""
        if not found.infinite and self._is_remote(found.prior):
            with suppress(LPFailure):
                prior = self._tame_prior(risk)[0]
                if prior.weights @ risk.values(prior.points) - prior.penalty >= found.lower - slack - found.noise:
                    return prior
        return found.prior

    def tamed(self, found: Worst, risk: Risk) -> Worst:
        """With a prior to steer by. It stays `infinite` if that prior's risk is still large."""
        if found.infinite or self._has_dodged:
            with suppress(LPFailure):
                prior, is_large = self._tame_prior(risk)
                if not is_large and (beside := self._beside_poles(found.prior, risk)):
                    prior, is_large = beside, True
                if is_large or self._has_dodged:
                    return replace(found, prior=prior, infinite=found.infinite and is_large)
        return found

    def note(self, found: Worst, risk: Risk, least: float) -> None:
        """`least` is the envelope of the best rule against the prior that has made this risk infinite."""
        own = float(found.prior.weights @ risk.values(found.prior.points))
        self.misses = self.misses + 1 if least >= 1e-2 * own > 0 else 0
        self._has_dodged |= least < 1e-2 * own

    def _beside_poles(self, prior: Prior, risk: Risk) -> Prior | None:
        """A listed value has no neighbours. But a rule's risk there is a limit, and so about that just beside it."""
        space, scan = self.priors.space, self.priors.scan
        if all(axis.continuous for axis in space.free) or risk.formula is None or risk.formula.jumps:
            return None
        if not self.priors.rows.conditions:  # then the pole that rises most steeply
            poles = scan.mesh.points[np.isinf(risk.values(scan.mesh.points))]
            prior = Prior(poles[[risk.values(space.inward(poles, 1e-9)).argmax()]], np.ones(1)) if len(poles) else prior
        is_on = np.isinf(risk.values(prior.points))
        points = np.where(is_on[:, None], space.inward(prior.points, 1e-9), prior.points)
        typical = scan.typical(risk, risk.values(scan.mesh.points))
        is_large = 1e3 * typical < prior.weights @ risk.values(points) < np.inf
        return Prior(points, prior.weights, prior.penalty + 1e-7 * typical) if is_large else None

    def _is_remote(self, prior: Prior) -> bool:
        return bool(self.priors.rows.distance(prior.points).max(initial=0.0) > REMOTE)

    def _tame_prior(self, risk: Risk) -> tuple[Prior, bool]:
        return tails.tame_prior(risk, self.priors.scan_for(risk), self.priors.new_exchange, self.priors.goal)
