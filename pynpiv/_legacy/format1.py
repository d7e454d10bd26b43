"""Opens pickles of format 1, which name each class by the module that held it at the time.

Their fields are those of format 2, so it is enough to lead pickle from the old paths to the
classes. What it opens is then stored again in the current format. A module that is still in the
tree must still hold its classes, since nothing here touches it.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from pynpiv import _errors
from pynpiv._storage.records import CLASSES, RETIRED

#: The records in each module. Their classes' names at the time are their stored names for good.
RECORDS = {
    "_average_derivative.assembly": "AverageTuning",
    "_average_derivative.sieves": "NeuralSieve SplineSieve",
    "_bases.coordinates": "Coordinates",
    "_bases.pairwise": "Pairwise",
    "_bases.products": "Additive Glp Indicators Tensor",
    "_bases.spline": "Spline",
    "_inference.bands": "Band Process",
    "_inference.cross_validation": "PenaltyPath",
    "_inference.curve": "LinearCurve",
    "_inference.estimate": "Estimate",
    "_inference.fit": "Average Controls Deferred Fit Report Segments",
    "_inference.shape": "ShapeTest",
    "_neural.network": "Network NeuralCurve",
    "_results.comparison": "Comparison",
    "_results.labelled": "Coefficients",
    "_results.moment_result": "MomentResult",
    "_results.result": "NPIVResult",
    "_results.tables": "Summary Table",
    "_sample.expression": "Expression",
    "_sample.points": "Points",
    "_sample.rows": "Rows",
    "_sample.sample": "Sample",
    "_sample.scope": "Captured",
    "_sample.variables": "Variable",
    "_sieve.records": "Candidate JChoice SieveTuning",
    "_smoothing_spline.assembly": "SmoothingTuning",
    "_smoothing_spline.natural": "NaturalBasis",
    "_typing": "Derivative",
    "_vmm.curve_assembly": "VMMTuning",
    "_vmm.features": "KernelBasis",
    "_vmm.parametric": "MomentTuning",
}
#: The public functions, which a stored job may name.
FUNCTIONS = {
    "_average_derivative.api": "average_derivative",
    "_bases.gsl": "gsl_bs",
    "_datasets": "load_engel95",
    "_results.comparison": "compare",
    "_sieve.api": "npiv npiv_choose_J",
    "_smoothing_spline.api": "smoothing_spline_iv",
    "_vmm.curve_api": "vmm_iv",
    "_vmm.moments_api": "conditional_moments",
}
ERRORS = {"_neural.network": "MissingExtraError"}


class _OldModules:
    """Makes up a module that has left the tree, when pickle asks for it."""

    def __init__(self, contents: dict[str, dict[str, Any]]) -> None:
        self.contents = contents

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if any(old == name or old.startswith(f"{name}.") for old in self.contents):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(self.contents.get(module.__name__, {}))


def install(public: dict[str, Any]) -> None:
    """Make the old paths lead somewhere. Call it once every record has been registered."""
    contents: dict[str, dict[str, Any]] = {}
    tables = (RECORDS, CLASSES | RETIRED), (FUNCTIONS, public), (ERRORS, vars(_errors))
    for table, source in tables:
        for module, names in table.items():
            objects = {name: source[name] for name in names.split()}
            contents.setdefault(f"pynpiv.{module}", {}).update(objects)
    # Last in line, so that it is asked only for what does not exist.
    sys.meta_path.append(_OldModules(contents))
