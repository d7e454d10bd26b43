"""The instruments' coefficients in the linear first stage and in the reduced form."""

from functools import partial

import numpy as np

from pynpiv._inference.covariance import variances_of
from pynpiv._inference.dof import degrees_of_freedom_of_each
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._instruments.linear import LinearModel
from pynpiv._instruments.plain import Plain
from pynpiv._instruments.records import MOST_LISTED, Regressions
from pynpiv._linalg import independent_columns
from pynpiv._sample import Sample

#: An instrument is redundant if those before it and the controls leave less of its variance.
LEAST_LEFT = 1e-9


def instrument_coefficients(sample: Sample, regressor: int, alpha: float) -> Regressions | None:
    """Regress one endogenous regressor, and the outcome, on the instruments and the controls."""
    if sample.nexcluded > MOST_LISTED:
        return None
    plain = Plain.of(sample)
    model = LinearModel.of(sample, plain, plain.size)
    y, constant, X, W = plain.positions
    on_W = plain.on_W
    is_exogenous = np.isin(on_W.column, [j for _, j in sample.exogenous])
    excluded = np.flatnonzero(~is_exogenous)
    given = np.append(constant, W[is_exogenous])
    columns = np.append(given, W[excluded])
    least = np.full(len(columns), LEAST_LEFT)
    kept = np.array(independent_columns(model.gram[np.ix_(columns, columns)], least)[0])
    Z = model.pick(columns[kept])
    is_listed = kept >= len(given)
    places = kept[is_listed] - len(given)

    labels = np.array(on_W.labels(sample.instruments), object)[excluded]

    def regression(column: int, scale: float) -> dict[str, Estimate]:
        coefficients, _, scores = model.fit(model.pick([column])[:, 0], Z, Z)
        in_units = np.eye(len(kept))[is_listed] * (scale / on_W.scale[excluded[places]])[:, None]
        scores = scores.along(in_units)
        errors = np.sqrt(variances_of(sample, scores))
        dofs = degrees_of_freedom_of_each(sample, scores)
        estimates = dict.fromkeys(labels, wald(np.nan, None, alpha, np.inf))
        for j, label in enumerate(labels[places]):
            estimates[label] = wald(in_units[j] @ coefficients, errors[j], alpha, dofs[j])
        return estimates

    k = int(np.argmax(plain.on_X.column == regressor))
    return Regressions(
        *sample.together(
            partial(regression, X[k], plain.on_X.scale[k]),
            partial(regression, y[0], sample.y_scale),
        )
    )
