"""Whether a fitted curve is one polynomial in one regressor, and its coefficients if so."""

from pynpiv._bases.local import Basis
from pynpiv._bases.pairwise import Pairwise
from pynpiv._bases.products import Additive, Glp, Tensor
from pynpiv._bases.spline import Spline
from pynpiv._results.curves.fit import Fit
from pynpiv._results.powers import Powers, powers_of
from pynpiv._sample import Sample


def powers_of_curve(sample: Sample, fit: Fit) -> Powers | None:
    item, *others = sample.regressors
    if others or item.is_category or fit.expansion is None:
        return None
    degree = _degree(fit.expansion.basis)
    return powers_of(fit.evaluator, degree, item.low, item.high) if degree else None


def powers_to_print(sample: Sample, fit: Fit) -> Powers:
    """The coefficients that tables show: those of a curved polynomial which the caller asked for.

    Under a link they are on the link's scale.
    """
    fit = fit.link or fit
    powers = powers_of_curve(sample, fit) if fit.evaluator.reference is None else None
    return powers if powers and len(powers) > 1 else {}


def _degree(basis: Basis) -> int:
    """The degree of a basis in one regressor, or zero unless it spans just the polynomials."""
    if isinstance(basis, Tensor | Additive | Glp):
        return _degree(basis.factors[0])
    if isinstance(basis, Pairwise):
        return _degree(basis.splines[0]) if basis.splines else 1
    return basis.degree if isinstance(basis, Spline) and len(basis.breaks) == 2 else 0
