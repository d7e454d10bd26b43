import numpy as np
import pytest
from dense import assert_close, tsls
from scipy.special import eval_sh_legendre
from scipy.stats import rankdata

from pynpiv import IdentificationError, NPIVError, series_iv, simulate


def legendre(share, count):
    return np.column_stack([(2 * j + 1) ** 0.5 * eval_sh_legendre(j, share) for j in range(count)])


def bases(data, count):
    """With the fit's own smooth distribution function of x, which must be near the ranks."""
    line = series_iv("y ~ x | w", data, terms=2)
    share = ((line.h - line.beta[0]) / line.beta[1] / 3**0.5 + 1) / 2
    assert np.abs(share - rankdata(data.x) / len(data)).max() < 0.03
    return legendre(share, count), legendre((rankdata(data.w) - 0.5) / len(data), count)


def test_given_terms_are_exactly_identified_iv(survey):
    fit = series_iv("y ~ x | w", survey, terms=4, controls="age")
    age = (survey.age - survey.age.mean()).to_numpy()[:, None]
    c = tsls(survey.y, *(np.hstack([basis, age]) for basis in bases(survey, 4)))[0]
    assert_close([*fit.beta, *fit.params], c, 1e-9)


@pytest.mark.parametrize("curve", ["g1", "g2", "g3"])
def test_the_terms_are_chosen_by_horowitzs_rule(curve):
    n, data = 1000, simulate.spline_design(1000, curve).data
    fit = series_iv("y ~ x | w", data)
    Psi, B = bases(data, 12)
    smallest = [np.linalg.svd(B[:, :J].T @ Psi[:, :J] / n)[1][-1] for J in range(1, 13)]
    J = next(J for J, s in enumerate(smallest, 1) if J**3.5 / n > s**2)
    c, scores = tsls(data.y, Psi[:, :J], B[:, :J])
    k = np.argmin(np.cumsum(2 / 3 * np.log(n) * (scores**2).sum(axis=0) - c**2)) + 1
    assert (fit.tuning.J, fit.tuning.terms) == (J, k)
    assert_close(fit.beta, c[:k], 1e-9)


def test_too_many_terms_are_refused(survey):
    with pytest.raises(NPIVError, match="the limit is 30"):
        series_iv("y ~ x | w", survey, terms=31)
    with pytest.raises(IdentificationError, match="do not determine 5 terms"):
        series_iv("y ~ x | w", survey.assign(x=np.digitize(survey.x, [1.3, 1.6])), terms=5)
