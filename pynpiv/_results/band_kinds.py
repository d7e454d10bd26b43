"""The kinds of band, and what each does about the curve's bias."""

from typing import NamedTuple

from pynpiv._storage.records import stored


@stored("BandKind")
class BandKind(NamedTuple):
    label: str
    #: Whether the curve's errors and band are those that the reference puts around it.
    from_reference: bool = False
    #: Whether those of contrasts and functionals are.
    lends_reference: bool = False
    #: For a band that leaves bias out: a note that says so, and what to type for one that does not.
    caveat: str | None = None
    #: In a CCK fit of an earlier format: whether the reference gives just a contrast's band.
    lends_only_margins: bool = False


ROBUST = BandKind("robust", True, True)
BIAS_AWARE = BandKind("bias-aware", True, True)
#: npiv's own, which is that of a finer fit with its own allowance.
FINER_FIT = BandKind("robust")
#: The CCK band mirrors R's, which has no contrasts or functionals to mirror.
_OMITS = 'The CCK band omits undetected bias. Use band="bias-aware" or band="robust".'
CCK = BandKind("CCK", lends_reference=True, caveat=_OMITS)
FIXED_J = BandKind(
    "fixed J", caveat='The band omits the bias of too small a J. Use band="bias-aware".'
)
PLAIN = BandKind("plain", caveat='The plain band omits the bias from smoothing. Use band="robust".')
#: The choices of the option `band` in the penalised estimators.
PENALISED = {"robust": ROBUST, "plain": PLAIN}
