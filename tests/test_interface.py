"""Pins the public interface. `interface.txt` may gain lines and options, and never lose one.

After adding to the interface, record it: python tests/test_interface.py > tests/interface.txt
"""

import dataclasses
import inspect
import re
from pathlib import Path

import pynpiv
from pynpiv._methods.average_derivative.tuning import AverageTuning
from pynpiv._methods.control_function.tuning import ControlTuning
from pynpiv._methods.moments.tuning import MomentTuning
from pynpiv._methods.series.tuning import SeriesTuning
from pynpiv._methods.sieve.tuning import SieveTuning
from pynpiv._methods.smoothing_spline.tuning import SmoothingTuning
from pynpiv._methods.tikhonov.tuning import TikhonovTuning
from pynpiv._methods.treatment.tuning import TreatmentTuning
from pynpiv._methods.vmm.tuning import VMMTuning
from pynpiv._results.curves.functionals import CurveFunction

#: Users are handed these, and never import them.
HANDED = AverageTuning, CurveFunction, MomentTuning, SieveTuning, SmoothingTuning, VMMTuning
HANDED += SeriesTuning, TikhonovTuning, ControlTuning, TreatmentTuning
CURVE_ESTIMATORS = pynpiv.npiv, pynpiv.average_derivative, pynpiv.smoothing_spline_iv, pynpiv.vmm_iv


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([item.replace(annotation=item.empty) for item in parameters])


def describe(name, item):
    if inspect.ismodule(item):
        for member in item.__all__:
            yield from describe(f"{name}.{member}", getattr(item, member))
    elif inspect.isfunction(item) or item in (pynpiv.SplineSieve, pynpiv.NeuralSieve):
        yield f"{name}{signature(item)}"
    elif inspect.isclass(item) and issubclass(item, Exception):
        yield f"{name}({item.__base__.__name__})"
    elif inspect.isclass(item):
        fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
        for member in sorted({*dir(item), *(field.name for field in fields)}):
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(item, member, None))
    else:
        yield name


def interface():
    handed = [line for item in HANDED for line in describe(item.__name__, item)]
    return [*describe("pynpiv", pynpiv), *handed]


def test_the_interface_is_as_recorded():
    assert interface() == (Path(__file__).parent / "interface.txt").read_text().splitlines()


def test_nothing_else_is_public():
    for module in (pynpiv, pynpiv.simulate):
        assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)


def test_shared_options_have_one_default():
    signatures = [inspect.signature(item).parameters for item in CURVE_ESTIMATORS]
    assert {tuple(item)[:3] for item in signatures} == {("formula", "data", "newdata")}
    assert [item["band"].default for item in signatures] == ["cck", *["robust"] * 3]
    for name in {name for item in signatures for name in item} - {"band", "formula", "data"}:
        assert len({item[name].default for item in signatures if name in item}) == 1, name


def documented(function):
    """The names that head the entries of a docstring's sections of parameters."""
    pattern = r"Parameters\n-+\n(.*?)(?=\n\n\w[\w ]*\n-+|\Z)"
    sections = "\n".join(re.findall(pattern, inspect.getdoc(function), re.S))
    heads = re.findall(r"^\S[^:\n]*", sections, re.M)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def test_every_argument_is_documented():
    for name in pynpiv.__all__:
        if inspect.isfunction(function := getattr(pynpiv, name)):
            assert ">>>" in function.__doc__, name
            assert documented(function) == set(signature(function).parameters), name


if __name__ == "__main__":
    print("\n".join(interface()))
