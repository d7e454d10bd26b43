"""Nonparametric instrumental variables: curves, uniform bands and average derivatives."""

from pynpiv._bases.gsl import gsl_bs
from pynpiv._datasets import load_engel95
from pynpiv._errors import (
    ConvergenceWarning,
    DataError,
    ExtrapolationWarning,
    FormulaError,
    IdentificationError,
    MissingDataWarning,
    NPIVError,
    NPIVWarning,
    WeakInstrumentWarning,
)
from pynpiv._inference.estimate import Estimate
from pynpiv._inference.shape import ShapeTest
from pynpiv._results.result import NPIVResult
from pynpiv._results.tables import Summary
from pynpiv._sieve.api import npiv, npiv_choose_J
from pynpiv._sieve.records import JChoice

__version__ = "1.0.0"
