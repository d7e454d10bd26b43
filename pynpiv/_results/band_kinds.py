"""The kinds of band, and what each does about the curve's bias."""

from typing import NamedTuple

from pynpiv import _options
from pynpiv._errors import NPIVError
from pynpiv._storage.records import stored


@stored("KindOfBand")
class BandKind(NamedTuple):
    label: str
    #: Whether the errors and the band are those that the reference puts around the curve.
    from_reference: bool = False
    #: For a band that leaves bias out: a note that says so, and what to type for one that does not.
    caveat: str | None = None


BIAS_AWARE = BandKind("bias-aware", from_reference=True)
#: npiv's own, which is that of a finer fit with its own allowance.
FINER_FIT = BandKind("robust")
CCK = BandKind(
    "CCK", caveat='The CCK band omits undetected bias. Use band="bias-aware" or band="robust".'
)
FIXED_J = BandKind(
    "fixed J", caveat='The band omits the bias of too small a J. Use band="bias-aware".'
)
PLAIN = BandKind(
    "plain", caveat='The plain band omits the bias from smoothing. Use band="bias-aware".'
)
OF_A_FORM = BandKind(
    "plain",
    caveat="The errors and the band hold only if the polynomials are right. Without compat, they "
    "allow for other shapes.",
)
#: The choices of the option `band`, where there is only one band and where there is a plain one
#: too. Outside npiv, "robust" is another name for the bias-aware band.
ONLY_BIAS_AWARE = ["bias-aware", "robust"]
PENALISED = {**dict.fromkeys(ONLY_BIAS_AWARE, BIAS_AWARE), "plain": PLAIN}


def kind_named(band: str, is_published: bool) -> BandKind:
    """The band of a penalised fit. That of a published one is plain, unless it was given."""
    if is_published and not _options.is_stated(band):
        return PLAIN
    return PENALISED[_options.one_of("band", band, list(PENALISED))]


def require_plain(band: str) -> None:
    """For a published estimator that has no finer fit from which to allow for bias."""
    if kind_named(band, is_published=True) is not PLAIN:
        raise NPIVError(
            f'With compat="paper" the band is plain, and cannot be {band!r}. Leave out band, or '
            "leave out compat for a band that allows for bias."
        )


def kind_for_families(kind: BandKind) -> BandKind:
    """The band of contrasts and functionals. The CCK band mirrors R's, and R has none of those."""
    return BIAS_AWARE if kind is CCK else kind
