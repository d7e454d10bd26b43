"""The one table of the works that a methods paragraph can cite, and that the manual lists.

A stored fit keeps its sentences, in which `cited_in` looks for each work's authors and year. So
those must not change. There are no volumes or pages, since they could not all be checked.
"""

import re
import unicodedata
from typing import NamedTuple

from pynpiv._version import __version__

#: The field that holds where a work appeared, by its kind of entry in BibTeX.
VENUES = {
    "article": "journal",
    "incollection": "booktitle",
    "inproceedings": "booktitle",
    "misc": "howpublished",
}


class Source(NamedTuple):
    #: As in BibTeX: "Surname, Initials and Surname, Initials". A group's name is in braces.
    authors: str
    year: int
    title: str
    venue: str
    kind: str = "article"

    def __str__(self) -> str:
        """The work as a sentence names it."""
        return f"{listed(self.surnames)} ({self.year})"

    @property
    def surnames(self) -> list[str]:
        return [author.partition(",")[0].strip("{}") for author in self.authors.split(" and ")]

    @property
    def bibtex(self) -> str:
        letters = unicodedata.normalize("NFKD", "".join(self.surnames[:2]).lower())
        fields = {
            "author": self.authors,
            "title": f"{{{self.title}}}",  # the braces keep its capitals
            VENUES[self.kind]: self.venue,
            "year": self.year,
        }
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
        return f"@{self.kind}{{{re.sub('[^a-z]', '', letters)}{self.year},\n{lines}}}\n"


def listed(words: list[str]) -> str:
    """The words as a sentence lists them: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


AI_CHEN = Source(
    "Ai, C. and Chen, X.",
    2003,
    "Efficient Estimation of Models with Conditional Moment Restrictions Containing Unknown "
    "Functions",
    "Econometrica",
)
ANDERSON_RUBIN = Source(
    "Anderson, T. W. and Rubin, H.",
    1949,
    "Estimation of the Parameters of a Single Equation in a Complete System of Stochastic "
    "Equations",
    "Annals of Mathematical Statistics",
)
BELL_MCCAFFREY = Source(
    "Bell, R. M. and McCaffrey, D. F.",
    2002,
    "Bias Reduction in Standard Errors for Linear Regression with Multi-Stage Samples",
    "Survey Methodology",
)
BENNETT_KALLUS = Source(
    "Bennett, A. and Kallus, N.",
    2023,
    "The Variational Method of Moments",
    "Journal of the Royal Statistical Society, Series B",
)
BENNETT_KALLUS_SCHNABEL = Source(
    "Bennett, A. and Kallus, N. and Schnabel, T.",
    2019,
    "Deep Generalized Method of Moments for Instrumental Variable Analysis",
    "Advances in Neural Information Processing Systems",
    "inproceedings",
)
BEYHUM_LAPENTA_LAVERGNE = Source(
    "Beyhum, J. and Lapenta, E. and Lavergne, P.",
    2023,
    "One-Step Smoothing Splines Instrumental Regression",
    "Working paper",
    "misc",
)
BLUNDELL_POWELL = Source(
    "Blundell, R. and Powell, J. L.",
    2003,
    "Endogeneity in Nonparametric and Semiparametric Regression Models",
    "Advances in Economics and Econometrics",
    "incollection",
)
BRINCH_MOGSTAD_WISWALL = Source(
    "Brinch, C. N. and Mogstad, M. and Wiswall, M.",
    2017,
    "Beyond LATE with a Discrete Instrument",
    "Journal of Political Economy",
)
CAMERON_GELBACH_MILLER = Source(
    "Cameron, A. C. and Gelbach, J. B. and Miller, D. L.",
    2011,
    "Robust Inference with Multiway Clustering",
    "Journal of Business and Economic Statistics",
)
CHEN_CHEN_TAMER = Source(
    "Chen, J. and Chen, X. and Tamer, E.",
    2023,
    "Efficient Estimation of Average Derivatives in NPIV Models: Simulation Comparisons of "
    "Neural Network Estimators",
    "Journal of Econometrics",
)
CHEN_CHRISTENSEN = Source(
    "Chen, X. and Christensen, T.",
    2018,
    "Optimal Sup-Norm Rates and Uniform Inference on Nonlinear Functionals of Nonparametric IV "
    "Regression",
    "Quantitative Economics",
)
CHEN_CHRISTENSEN_KANKANALA = Source(
    "Chen, X. and Christensen, T. and Kankanala, S.",
    2024,
    "Adaptive Estimation and Uniform Confidence Bands for Nonparametric Structural Functions "
    "and Elasticities",
    "Review of Economic Studies",
)
CONLEY = Source(
    "Conley, T. G.",
    1999,
    "GMM Estimation with Cross Sectional Dependence",
    "Journal of Econometrics",
)
DAROLLES_AND_OTHERS = Source(
    "Darolles, S. and Fan, Y. and Florens, J.-P. and Renault, E.",
    2011,
    "Nonparametric Instrumental Regression",
    "Econometrica",
)
DIKKALA_AND_OTHERS = Source(
    "Dikkala, N. and Lewis, G. and Mackey, L. and Syrgkanis, V.",
    2020,
    "Minimax Estimation of Conditional Moment Models",
    "Advances in Neural Information Processing Systems",
    "inproceedings",
)
DRISCOLL_KRAAY = Source(
    "Driscoll, J. C. and Kraay, A. C.",
    1998,
    "Consistent Covariance Matrix Estimation with Spatially Dependent Panel Data",
    "Review of Economics and Statistics",
)
ESCANCIANO_LI = Source(
    "Escanciano, J. C. and Li, W.",
    2021,
    "Optimal Linear Instrumental Variables Approximations",
    "Journal of Econometrics",
)
FEVE_FLORENS = Source(
    "Fève, F. and Florens, J.-P.",
    2010,
    "The Practice of Non-Parametric Estimation by Solving Inverse Problems: The Example of "
    "Transformation Models",
    "Econometrics Journal",
)
FREYBERGER_HOROWITZ = Source(
    "Freyberger, J. and Horowitz, J. L.",
    2015,
    "Identification and Shape Restrictions in Nonparametric Instrumental Variables Estimation",
    "Journal of Econometrics",
)
HANSEN = Source(
    "Hansen, L. P.",
    1982,
    "Large Sample Properties of Generalized Method of Moments Estimators",
    "Econometrica",
)
HECKMAN_URZUA_VYTLACIL = Source(
    "Heckman, J. J. and Urzua, S. and Vytlacil, E.",
    2006,
    "Understanding Instrumental Variables in Models with Essential Heterogeneity",
    "Review of Economics and Statistics",
)
HECKMAN_VYTLACIL = Source(
    "Heckman, J. J. and Vytlacil, E.",
    2005,
    "Structural Equations, Treatment Effects, and Econometric Policy Evaluation",
    "Econometrica",
)
HOROWITZ = Source(
    "Horowitz, J. L.",
    2014,
    "Adaptive Nonparametric Instrumental Variables Estimation: Empirical Choice of the "
    "Regularization Parameter",
    "Journal of Econometrics",
)
KIM_PETRIN = Source(
    "Kim, K. and Petrin, A.",
    2011,
    "A New Control Function Approach for Non-Parametric Regressions with Endogenous Variables",
    "NBER working paper",
    "misc",
)
LIANG_ZEGER = Source(
    "Liang, K.-Y. and Zeger, S. L.",
    1986,
    "Longitudinal Data Analysis Using Generalized Linear Models",
    "Biometrika",
)
MONTIEL_OLEA_PLAGBORG_MOLLER = Source(
    "Montiel Olea, J. L. and Plagborg-Møller, M.",
    2019,
    "Simultaneous Confidence Bands: Theory, Implementation, and an Application to SVARs",
    "Journal of Applied Econometrics",
)
MUANDET_AND_OTHERS = Source(
    "Muandet, K. and Jitkrittum, W. and Kübler, J.",
    2020,
    "Kernel Conditional Moment Test via Maximum Moment Restriction",
    "Uncertainty in Artificial Intelligence",
    "inproceedings",
)
NEWEY_POWELL = Source(
    "Newey, W. K. and Powell, J. L.",
    2003,
    "Instrumental Variable Estimation of Nonparametric Models",
    "Econometrica",
)
NEWEY_POWELL_VELLA = Source(
    "Newey, W. K. and Powell, J. L. and Vella, F.",
    1999,
    "Nonparametric Estimation of Triangular Simultaneous Equations Models",
    "Econometrica",
)
NEWEY_WEST = Source(
    "Newey, W. K. and West, K. D.",
    1987,
    "A Simple, Positive Semi-Definite, Heteroskedasticity and Autocorrelation Consistent "
    "Covariance Matrix",
    "Econometrica",
)
TERZA_BASU_RATHOUZ = Source(
    "Terza, J. V. and Basu, A. and Rathouz, P. J.",
    2008,
    "Two-Stage Residual Inclusion Estimation: Addressing Endogeneity in Health Econometric "
    "Modeling",
    "Journal of Health Economics",
)
WHITE = Source(
    "White, H.",
    1980,
    "A Heteroskedasticity-Consistent Covariance Matrix Estimator and a Direct Test for "
    "Heteroskedasticity",
    "Econometrica",
)
WOOLDRIDGE = Source(
    "Wooldridge, J. M.",
    2015,
    "Control Function Methods in Applied Econometrics",
    "Journal of Human Resources",
)
PYNPIV = Source(
    "{the pynpiv developers}",
    2026,
    "pynpiv: Nonparametric Instrumental Variables in Python",
    "Python package",
    "misc",
)

SOURCES = [item for item in globals().values() if isinstance(item, Source)]
#: The sentence that every new fit records first.
SOFTWARE = f"We use version {__version__} of the Python package pynpiv, by {PYNPIV}."


def cited_in(paragraph: str) -> list[Source]:
    """The works that a paragraph names, in the order in which it first does."""
    places = {item: paragraph.find(str(item)) for item in SOURCES}
    return sorted((item for item in SOURCES if places[item] >= 0), key=places.__getitem__)
