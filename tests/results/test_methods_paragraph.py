"""`methods()` says what ran, `cite()` has just its works, and the manual lists the same table.

After adding a work, write the list again: python tests/results/test_methods_paragraph.py
"""

import gzip
import pickle
import re
from pathlib import Path

import pytest

import pynpiv
from pynpiv._references import SOURCES, listed

ROOT = Path(__file__).parents[2]
ENGEL = pynpiv.load_engel95().assign(
    town=lambda d: d.index % 50,
    day=lambda d: d.index % 401,
    lat=lambda d: d.index % 20,
    lon=lambda d: d.index % 21,
    rich=lambda d: d.logexp > 5.4,
)
CURVE = "food ~ logexp | logwages"
TREATMENT = "food ~ rich | logwages"
OWN = "this package's own"
CCK = "Chen, Christensen and Kankanala (2024)"
NPV = "Newey, Powell and Vella (1999)"
PAPER = {"compat": "paper"}
#: For each fit, what its paragraph must say, and what it must not.
CASES = {
    "npiv": (
        pynpiv.npiv,
        CURVE,
        {},
        [f"J follows the data-driven rule of {CCK}", "J = 4", "White (1980)"],
        ["index"],
    ),
    "given J": (
        pynpiv.npiv,
        CURVE,
        {"J_x_segments": 2},
        ["Chen and Christensen (2018)", "J = 5"],
        [CCK, OWN],
    ),
    "bias-aware": (
        pynpiv.npiv,
        CURVE,
        {"band": "bias-aware"},
        ["not on a proof"],
        [f"band is that of {CCK}"],
    ),
    "no band": (pynpiv.npiv, CURVE, {"ucb_h": False, "ucb_deriv": False}, [], ["uniform band"]),
    "index": (pynpiv.npiv, "food ~ logexp | logwages + C(town)", {}, ["cross-fitted index"], []),
    "clusters": (
        pynpiv.npiv,
        CURVE,
        {"cluster": "town"},
        ["town (50 clusters)", "CR2", "Liang"],
        ["White"],
    ),
    "two ways": (
        pynpiv.npiv,
        CURVE,
        {"cluster": ["town", "rich:day"], "small_sample": "stata"},
        ["Cameron", "Stata's"],
        ["CR2"],
    ),
    "hac": (
        pynpiv.npiv,
        CURVE,
        {"hac": "day", "hac_lags": 3},
        ["3 lags", "Newey and West"],
        ["lags follow"],
    ),
    "map": (
        pynpiv.npiv,
        CURVE,
        {"spatial": ["lat", "lon"], "spatial_km": 200},
        ["Conley (1999)", "200 km"],
        [],
    ),
    "control": (
        pynpiv.control_function,
        CURVE,
        {"controls": "nkids", "absorb": "town"},
        [NPV, "not their estimator", "for nkids, and for the fixed effects of town"],
        [],
    ),
    "published control": (
        pynpiv.control_function,
        CURVE,
        PAPER | {"degree": 3, "control_degree": 1},
        [NPV, "degree 3 in logexp, and one of degree 1"],
        [OWN, "Kim", "penalty"],
    ),
    "published link": (
        pynpiv.control_function,
        CURVE,
        PAPER | {"family": "binomial"},
        ["Terza", "logit link", "Blundell and Powell"],
        [OWN],
    ),
    "treatment": (
        pynpiv.marginal_treatment_effect,
        TREATMENT,
        {},
        ["Heckman and Vytlacil (2005)", OWN],
        [],
    ),
    "separate": (
        pynpiv.marginal_treatment_effect,
        TREATMENT,
        PAPER,
        ["Brinch", "degree 2"],
        [OWN, "Urzua"],
    ),
    "local IV": (
        pynpiv.marginal_treatment_effect,
        TREATMENT,
        PAPER | {"approach": "local_iv", "propensity": "logit"},
        ["Urzua", "logit"],
        [OWN, "Brinch"],
    ),
    "average": (
        pynpiv.average_derivative,
        CURVE,
        {},
        ["(OP-OSMD) of Chen, Chen and Tamer", "3 / n"],
        [],
    ),
    "published average": (
        pynpiv.average_derivative,
        CURVE,
        PAPER | {"estimator": "p-ismd"},
        ["P-ISMD"],
        [OWN, "variance"],
    ),
    "smoothing": (
        pynpiv.smoothing_spline_iv,
        CURVE,
        {"penalty": 1e-4},
        ["Beyhum", "0.0001 was given"],
        ["cross-val"],
    ),
    "published smoothing": (
        pynpiv.smoothing_spline_iv,
        CURVE,
        PAPER,
        ["one random split", "no standard errors or bands"],
        ["moved toward"],
    ),
    "quantile": (
        pynpiv.vmm_iv,
        CURVE,
        {"quantile": 0.25},
        ["Bennett and Kallus", "0.25 quantile"],
        ["mean zero"],
    ),
    "tikhonov": (pynpiv.tikhonov_iv, CURVE, {}, ["Darolles", "no standard errors"], ["White"]),
    "series": (pynpiv.series_iv, CURVE, {}, ["Horowitz", "reconstruction"], ["band"]),
}


def assert_cites_just_its_works(fit):
    """Whatever looks like a citation has one entry with its authors and year, and no others do."""
    paragraph = fit.methods()
    entries = re.findall(r"author = \{(.*)\},\n(?:.*\n){2}  year = \{(\d+)\}", fit.cite())
    assert len(entries) == fit.cite().count("@") == len(set(entries))
    for authors, year in entries:
        surnames = [name.split(",")[0].strip("{}") for name in authors.split(" and ")]
        label = f"{listed(surnames)} ({year})"
        assert label in paragraph
        paragraph = paragraph.replace(label, "")
    assert not re.search(r"\((19|20)\d\d\)", paragraph)
    assert "None" not in paragraph and "\n" not in paragraph and paragraph.endswith(".")


@pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
@pytest.mark.parametrize("case", CASES)
def test_the_paragraph_says_what_ran(case):
    estimator, formula, options, said, unsaid = CASES[case]
    fit = estimator(formula, ENGEL, **options)
    paragraph = fit.methods()
    assert [words for words in said if words not in paragraph] == []
    assert [words for words in unsaid if words.lower() in paragraph.lower()] == []
    assert f"version {pynpiv.__version__}" in paragraph and "1,655 observations" in paragraph
    assert pickle.loads(pickle.dumps(fit)).methods() == paragraph
    assert_cites_just_its_works(fit)


@pytest.mark.parametrize(
    ("method", "source"),
    [("kernel-vmm", "Bennett"), ("mmr", "Muandet"), ("smd", "Ai and Chen"), ("owgmm", "Hansen")],
)
def test_a_moment_model_cites_its_method(method, source):
    def residual(theta, data):
        return data.food - theta[0] - theta[1] * data.logexp

    fit = pynpiv.conditional_moments(residual, {"a": 0, "b": 0}, ENGEL, ["logwages"], method=method)
    assert source in fit.methods() and "a and b" in fit.methods()
    assert_cites_just_its_works(fit)


@pytest.mark.parametrize("name", ["format1", "format2-applied", "format3", "format4-treatments"])
def test_a_fit_of_an_earlier_release_says_what_it_can(name):
    stored = pickle.loads(gzip.decompress((ROOT / f"tests/stored/{name}.pickle.gz").read_bytes()))
    fits = [item for item in stored.values() if hasattr(item, "methods")]
    assert fits
    for fit in fits:
        assert "An earlier release stored this fit" in fit.methods()
        assert "We use version" not in fit.methods()
        assert_cites_just_its_works(fit)


def list_of_works():
    rows = (
        f"- {str(item)[0].upper()}{str(item)[1:]}. {item.title}. *{item.venue}*.\n"
        for item in SOURCES
    )
    return "\n## The works\n\n" + "".join(rows)


def test_the_manual_lists_the_same_works():
    assert (ROOT / "docs/citing.md").read_text(encoding="utf-8").endswith(list_of_works())
    assert len({item.bibtex.partition(",")[0] for item in SOURCES}) == len(SOURCES)


if __name__ == "__main__":
    page = ROOT / "docs/citing.md"
    kept = page.read_text(encoding="utf-8").partition("\n## The works")[0]
    page.write_text(kept + list_of_works(), encoding="utf-8")
