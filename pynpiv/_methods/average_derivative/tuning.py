"""The sieves that a user can ask for, the structure that they give h, and the fit's record."""

from collections.abc import Sequence
from dataclasses import field, replace
from functools import partial
from typing import Any, Literal, TypeVar

from pynpiv import _options
from pynpiv._bases.network import ACTIVATIONS
from pynpiv._errors import NPIVError
from pynpiv._sample import Sample
from pynpiv._storage.records import record

_SHRINKAGE = _options.unstated(3)
_WEIGHT_DECAY = _options.unstated(0.25)
_MAX_STEPS = _options.unstated(2000)
#: The fields that `compat="paper"` changes, unless the caller gave them.
PUBLISHED = {"shrinkage": 0.0, "weight_decay": 0.0, "max_steps": 3000, "exogenous_splines": False}


class _RemembersDefaults:
    """A sieve knows which fields the caller left alone, even after it has gone to a worker."""

    _unstated: tuple[str, ...] = ()

    def __reduce_ex__(self, protocol: Any) -> Any:
        function, arguments, *state = tuple(self.__reduce__())
        return (function, arguments, *(state or [{"_unstated": self._unstated}]))


@record("SplineSieve")
class SplineSieve(_RemembersDefaults):
    """A spline in each regressor, and the products of all pairs of regressors.

    Parameters
    ----------
    degree : int
        The degree of the splines. The excluded instruments' splines have one more.
    knots : int
        The number of interior knots, which are at equal quantiles.
    shrinkage : float
        The weight of a penalty on the nonlinear part of h, which fades as 1 / n. Under
        `compat="paper"` it is 0, unless it is given.
    interactions : bool
        Whether to include the products.
    linear : sequence of str
        Regressors, exogenous or endogenous, that enter h linearly.
    additive : sequence of str or of sequences of str
        Groups of regressors, each with a function of its own. Those not named form one more.

    Examples
    --------
    >>> SplineSieve(linear="price", additive=["income", ("age", "size")]).additive
    (('income',), ('age', 'size'))
    """

    degree: int = 2
    knots: int = 2
    shrinkage: float = _SHRINKAGE
    interactions: bool = True
    linear: Sequence[str] = ()
    additive: Sequence[str | Sequence[str]] = ()

    def __post_init__(self) -> None:
        _set(
            self,
            degree=_options.integer("degree", self.degree, 1, _options.MAX_DEGREE),
            knots=_options.integer("knots", self.knots, 0, _options.MAX_COLUMNS),
            interactions=_options.flag("interactions", self.interactions),
        )


@record("NeuralSieve")
class NeuralSieve(_RemembersDefaults):
    """A feed-forward network beside a linear function of the regressors. It needs torch.

    Under `compat="paper"` it stands alone, and Adam trains it for `max_steps`, by default 3,000.
    It then has no shrinkage, weight decay or splines, unless those are given.

    Parameters
    ----------
    hidden : sequence of int
        The width of each hidden layer.
    activation : {"sigmoid", "tanh", "softplus", "relu", "leaky_relu"}
        The hidden units' activation.
    shrinkage : float
        As in `SplineSieve`.
    weight_decay : float
        The weight of a penalty on the network's squared weights, which fades as 1 / n.
    max_steps : int
        The most steps in one fit.
    device : str
        The torch device to train on. It must support double precision.
    linear, additive : sequence
        As in `SplineSieve`. Each group has a network of its own.
    scalar : {"network", "spline"}
        What an additive group of one regressor gets.
    exogenous_splines : bool
        Whether the default spline sieve of the exogenous regressors stands beside the network.
        It uses up the instruments built from them, which would otherwise bias h towards OLS.

    Examples
    --------
    >>> NeuralSieve(hidden=[10, 10, 10], activation="relu").hidden
    (10, 10, 10)
    """

    hidden: Sequence[int] = (10,)
    activation: str = "sigmoid"
    shrinkage: float = _SHRINKAGE
    weight_decay: float = _WEIGHT_DECAY
    max_steps: int = _MAX_STEPS
    device: str = "cpu"
    linear: Sequence[str] = ()
    additive: Sequence[str | Sequence[str]] = ()
    scalar: Literal["network", "spline"] = "network"
    exogenous_splines: bool = _options.TRUE

    def __post_init__(self) -> None:
        _set(
            self,
            exogenous_splines=_options.flag("exogenous_splines", self.exogenous_splines),
            hidden=_options.widths("hidden", self.hidden),
            scalar=_options.one_of("scalar", self.scalar, ["network", "spline"]),
            activation=_options.one_of("activation", self.activation, ACTIVATIONS),
            weight_decay=_options.positive("weight_decay", self.weight_decay, or_zero=True),
            max_steps=_options.integer("max_steps", self.max_steps, 1),
        )


Sieve = TypeVar("Sieve", bound=SplineSieve | NeuralSieve)


def sieve_named(sieve: Any) -> SplineSieve | NeuralSieve:
    if isinstance(sieve, SplineSieve | NeuralSieve):
        return sieve
    try:
        name = _options.one_of("sieve", sieve, ["spline", "ann"])
    except NPIVError:
        raise NPIVError(
            f'sieve must be "spline", "ann", a SplineSieve or a NeuralSieve, not {sieve!r}.'
        ) from None
    return SplineSieve() if name == "spline" else NeuralSieve()


def as_published(sieve: Sieve) -> Sieve:
    """The sieve with the paper's values wherever the caller gave none."""
    changes: Any = {name: PUBLISHED[name] for name in sieve._unstated}
    return replace(sieve, **changes)


def groups_of(
    sieve: SplineSieve | NeuralSieve, sample: Sample, letter: str = "X"
) -> list[list[int]]:
    """The groups of regressors in which h is nonparametric, or those of the instruments."""
    variables = sample.variables(letter)
    position = partial(sample.position, letter=letter)
    linear = [position("linear", name) for name in sieve.linear]
    groups = [[position("additive", name) for name in group] for group in sieve.additive]
    named = [*linear, *(j for group in groups for j in group)]
    for j in named:
        if named.count(j) > 1:
            raise NPIVError(
                f"{variables[j].name!r} is named more than once in linear and additive. "
                "Each belongs to one part of the sieve."
            )
    rest = [j for j in range(len(variables)) if j not in named]
    return [sorted(group) for group in (*groups, rest) if group]


def _set(sieve: SplineSieve | NeuralSieve, **checked: Any) -> None:
    """Store the checked fields, and those that both sieves have, in their normal forms."""
    given = {name: value for name, value in vars(sieve).items() if name in PUBLISHED}
    checked["_unstated"] = tuple(name for name in given if not _options.is_stated(given[name]))
    checked["shrinkage"] = _options.positive("shrinkage", sieve.shrinkage, or_zero=True)
    checked["linear"] = _names("linear", sieve.linear)
    checked["additive"] = tuple(_names("additive", g) for g in _names("additive", sieve.additive))
    for name, value in checked.items():
        object.__setattr__(sieve, name, value)


def _names(argument: str, value: Any) -> tuple[Any, ...]:
    if not isinstance(value, str | list | tuple):
        raise NPIVError(f"{argument} must name regressors, as a string or a list; got {value!r}.")
    return (value,) if isinstance(value, str) else tuple(value)


@record("AverageTuning")
class AverageTuning:
    """The `tuning` of an `average_derivative` fit.

    Attributes
    ----------
    estimator : str
        Its name, ending in "-X" if cross-fitted.
    sieve : SplineSieve or NeuralSieve
        The sieve for h.
    J, K : int
        The columns of the spline basis, and the rank of the instruments and controls.
    loss : tuple of float
        A network's loss at each step of its last fit; empty for splines.
    converged : bool
        Whether every fit of the network settled.
    draws : tuple of float
        The bootstrap's estimates; empty under influence-function inference.
    """

    estimator: str
    sieve: SplineSieve | NeuralSieve
    J: int
    K: int
    loss: tuple[float, ...] = field(repr=False)
    converged: bool
    draws: tuple[float, ...] = field(repr=False)
