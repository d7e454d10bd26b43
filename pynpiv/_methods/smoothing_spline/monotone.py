"""Makes the fit monotone by reweighting the outcomes as little as possible."""

import numpy as np
from scipy.optimize import minimize

from pynpiv._call import track, warn
from pynpiv._errors import ConvergenceWarning, DataError
from pynpiv._frames.chunks import chunks
from pynpiv._methods.smoothing_spline.solvers import Smoother
from pynpiv._sample import at_hand
from pynpiv._typing import Array, Derivative

SLOPE = Derivative(0, 1)
ROUNDS = 100
#: Binding slopes aim this far above zero, in units of their noise, so that none ends below it.
MARGIN = 1e-5


def tilts(smoother: Smoother, sign: int) -> Array:
    """The q = n p with mean one that maximise the sum of sqrt(q) and make S (q y) monotone.

    Few of the constraints bind, so the most violated ones join a working set in rounds.
    """
    problem = smoother.problem
    J = smoother.basis.size
    w = problem.rows.weights
    y = problem.outcome(problem.rows)[:, 0]
    points = np.unique(problem.rows.X[:, 0])[:, None]
    slopes = smoother.basis.matrix(points, SLOPE)
    q = np.ones(len(y))
    A = np.empty((len(y), 0))
    mu = np.empty(0)
    for _ in track(range(ROUNDS), "Monotone"):
        slope = sign * (slopes @ smoother.apply(at_hand(q * y))[:J])
        padded = np.pad(slope, 1, constant_values=np.inf)
        troughs = np.flatnonzero((slope < 0) & (slope <= padded[:-2]) & (slope <= padded[2:]))
        if not len(troughs):
            return q / np.average(q, weights=w)
        worst = troughs[np.argsort(slope[troughs])[:10]]
        worst_slopes = smoother.basis.matrix(points[worst], SLOPE).toarray()
        parts = smoother.scores(at_hand(sign * y / w)).along(worst_slopes)
        new = np.vstack([parts.at(problem.rows[at]) for at in chunks(len(y), parts.width)])
        new /= np.sqrt(w @ new**2)
        A = np.hstack([A[:, mu > 0], new])
        mu = np.append(mu[mu > 0], np.zeros(len(worst)))
        q, mu = _solve_dual(A, w, mu)
        if np.average(q, weights=w) < 1e-3:
            raise DataError(
                f"No reweighting of the data makes the fit {'in' if sign > 0 else 'de'}creasing: "
                "the constraint is infeasible. Check its direction against the free fit."
            )
    warn(
        "The monotone fit did not converge, so its slope may have the wrong sign in places. "
        "Try a larger penalty.",
        ConvergenceWarning,
    )
    return q / np.average(q, weights=w)


def _solve_dual(A: Array, w: Array, start: Array) -> tuple[Array, Array]:
    """Maximise the weighted sum of 2 sqrt(q) - q subject to A'(w q) >= MARGIN, through its dual.

    The constraints form a cone, so up to scale this is the solution with the mean of q fixed.
    With t = A mu, the dual minimises the sum of t / (1 - t), and q = 1 / (1 - t)^2.
    """

    def tilted(mu: Array) -> tuple[Array, Array]:
        t = A @ mu
        # Past the cap the objective continues as a parabola, so that any step can be judged.
        over = np.maximum(t - 0.99, 0.0)
        root = 1 / (1 - t + over)
        value = (t - over) * root + over * root**2 * (1 + over * root)
        return value, root**2 * (1 + 2 * over * root)

    def objective(mu: Array) -> tuple[float, Array]:
        value, q = tilted(mu)
        return float(w @ value - MARGIN * mu.sum()), (w * q) @ A - MARGIN

    bounds = [(0, None)] * len(start)
    options = {"ftol": 1e-15, "maxiter": 500}
    mu = minimize(objective, start, jac=True, method="SLSQP", bounds=bounds, options=options).x
    mu = np.where(mu > 1e-12, mu, 0.0)
    return tilted(mu)[1], mu
