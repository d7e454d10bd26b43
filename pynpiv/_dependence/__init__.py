"""The kinds of errors: one class for each way in which rows may depend on each other."""

from pynpiv._dependence.base import Errors
from pynpiv._dependence.clusters import Clusters, clustered
from pynpiv._dependence.independent import IndependentRows
from pynpiv._dependence.periods import Periods
from pynpiv._dependence.places import Places

__all__ = ["Clusters", "Errors", "IndependentRows", "Periods", "Places", "clustered"]
