"""Normalises every form of formula to one: an outcome, regressors, instruments and controls."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError

from pynpiv._call import warn
from pynpiv._errors import FormulaError
from pynpiv._formula.expression import Expression, product, translate
from pynpiv._formula.scope import Scope
from pynpiv._formula.tokens import Token, after_bracket, spelled, split, tokenize

#: The factors of one term: `a:b` has two.
Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Model:
    text: str
    outcome: Expression | None
    regressors: tuple[Expression, ...]
    instruments: tuple[Expression, ...]
    controls: tuple[Term, ...] = ()
    #: Further instruments: interactions with categories, whose numbers are multiplied into one.
    interactions: tuple[Term, ...] = ()

    @property
    def control_factors(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(factor for term in self.controls for factor in term))

    @property
    def expressions(self) -> tuple[Expression, ...]:
        outcome = () if self.outcome is None else (self.outcome,)
        everything = (*outcome, *self.regressors, *self.instruments, *self.control_factors)
        return tuple(dict.fromkeys([*everything, *(f for term in self.interactions for f in term)]))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for item in self.expressions for name in item.columns))


def parse(text: str, controls: object, scope: Scope, reserved: Sequence[str]) -> Model:
    """Read a formula as R's ivreg does. A `.` never stands for the `reserved` columns."""
    if not isinstance(text, str):
        raise FormulaError(
            f'The formula must be a string such as "y ~ x | w", not {type(text).__name__}.'
        )
    outcome, parts = _outline(text, scope)
    control_terms = _controls(controls, scope)
    used = {*reserved, *outcome.columns}
    used |= {name for term in control_terms for factor in term for name in factor.columns}
    dot: list[Term] = [(Expression.column(name),) for name in scope.columns if name not in used]
    sides, interactions = [], []
    for part in parts:
        dot = _terms(part, scope, dot)
        if part is parts[-1]:
            interactions = [term for term in dot if len(term) > 1 and _categories(term, scope)]
        sides.append([_multiplied(term) for term in dot if term not in interactions])
    if len(sides) == 3:
        exogenous, endogenous, excluded = sides
        sides = [endogenous + exogenous, excluded + exogenous]
    regressors, instruments = (tuple(dict.fromkeys(side)) for side in sides)
    grouped = tuple(_grouped(term, scope) for term in interactions)
    text = " ".join(text.split())
    model = Model(text, outcome, regressors, instruments, tuple(control_terms), grouped)
    _check_roles(model, outcome)
    return model


def parse_instruments(instruments: object, scope: Scope) -> Model:
    """A model of instruments alone, from a list of columns or one side of a formula."""
    terms = _listed_terms("instruments", instruments, scope)
    if not terms:
        raise FormulaError("instruments names no column.")
    items = tuple(map(_multiplied, terms))
    return Model(" + ".join(item.label for item in items), None, (), items)


def dummies(terms: Sequence[str], factors: pd.DataFrame) -> pd.DataFrame:
    """The columns of a linear model in some terms, without its constant."""
    matrix = formulaic.model_matrix(" + ".join(terms), factors, context={})
    return pd.DataFrame(matrix.__wrapped__).drop(columns="Intercept")


def _multiplied(term: Term) -> Expression:
    return term[0] if len(term) == 1 else product(term)


def _categories(term: Term, scope: Scope) -> Term:
    def is_category(item: Expression) -> bool:
        marked = item.label.startswith(("C(", "factor(", "as.factor("))
        return marked or (item.is_column and scope.holds_labels(item.columns[0]))

    return tuple(filter(is_category, term))


def _grouped(term: Term, scope: Scope) -> Term:
    categories = _categories(term, scope)
    numbers = tuple(item for item in term if item not in categories)
    return (_multiplied(numbers), *categories) if numbers else categories


def _outline(text: str, scope: Scope) -> tuple[Expression, list[list[Token]]]:
    sides = split(tokenize(text), "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f'A formula has the form "y ~ x | w", with one "~"; got {text!r}.')
    left, right = sides
    if len(split(left, "+")) > 1:
        raise FormulaError(
            f"{spelled(left)!r} names several outcomes. Fit them one at a time, or write "
            f"I({spelled(left)}) for their sum."
        )
    parts = split(right, "|")
    if len(parts) == 1:
        y, x = spelled(left), spelled(right)
        raise FormulaError(
            f'The formula has no "|", so it names no instruments. Write "{y} ~ {x} | w" with '
            f"instruments w. Without any, only the regression of {y} on {x} is identified; ask "
            f'for that with "{y} ~ {x} | {x}".'
        )
    if len(parts) > 3 or not all(parts):
        raise FormulaError(
            'A formula is "y ~ regressors | instruments" or '
            f'"y ~ exogenous | endogenous | instruments", with no part empty; got {text!r}.'
        )
    return translate(left, scope), parts


def _controls(controls: object, scope: Scope) -> list[Term]:
    return [] if controls is None else _listed_terms("controls", controls, scope)


def _listed_terms(argument: str, value: object, scope: Scope) -> list[Term]:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise FormulaError(
            f'{argument} must be a string such as "age + C(region)", or a list of column names.'
        )
    text = " + ".join(f"`{item}`" if item in scope.columns else item for item in items)
    tokens = tokenize(text.strip().removeprefix("~"))
    return _terms(tokens, scope, None) if tokens else []


def _terms(tokens: Sequence[Token], scope: Scope, dot: Sequence[Term] | None) -> list[Term]:
    """Expand `+ - * : ^` and `.`. formulaic does the algebra, on stand-ins for the factors."""
    stand_ins: dict[Expression, str] = {}

    def stand_in(factor: Expression) -> str:
        return stand_ins.setdefault(factor, f"t{len(stand_ins)}")

    pieces = []
    position = 0
    while position < len(tokens):
        token, end = tokens[position], _end_of_factor(tokens, position)
        if token.text == ".":
            if not dot:
                raise FormulaError(f'The "." in {spelled(tokens)!r} stands for no variable.')
            pieces.append(f"({' + '.join(':'.join(map(stand_in, term)) for term in dot)})")
        elif token.kind in ("name", "quoted") or token.text == "{":
            factor = translate(tokens[position:end], scope)
            pieces.append(stand_in(factor))
            if end < len(tokens) and tokens[end].text in ("^", "**"):
                warn(
                    f'As in R, "{factor.label}^2" in a formula means {factor.label} itself. '
                    f"Write I({factor.label}^2) for a power."
                )
        else:
            pieces.append(token.text)
        position = end
    try:
        terms = list(formulaic.Formula(" ".join(pieces), _ordering="none"))
        names = [[factor.expr for factor in term.factors] for term in terms]
        factors = {name: factor for factor, name in stand_ins.items()}
        expanded = [tuple(factors[name] for name in term) for term in names if term != ["1"]]
    except (FormulaicError, AttributeError, KeyError, TypeError):
        raise FormulaError(
            f'Cannot read {spelled(tokens)!r}. Join terms with "+", wrap arithmetic in I(...), '
            "and put `backticks` around a name with spaces or symbols."
        ) from None
    if ["1"] not in names:
        raise FormulaError(
            f'The curve always includes a constant, so drop the "- 1" or "0" from '
            f"{spelled(tokens)!r}."
        )
    return expanded


def _end_of_factor(tokens: Sequence[Token], start: int) -> int:
    if tokens[start].text == "{":
        return after_bracket(tokens, start)
    end = start + 1
    if tokens[start].kind == "name" and end < len(tokens) and tokens[end].text in ("(", "["):
        return after_bracket(tokens, end)
    return end


def _check_roles(model: Model, outcome: Expression) -> None:
    if not model.regressors:
        raise FormulaError(f"{model.text!r} has no regressor.")
    others = *model.regressors, *model.instruments, *model.control_factors
    if outcome in itertools.chain(others, *model.interactions):
        raise FormulaError(f"{outcome.label!r} is the outcome, so it cannot also explain it.")
    for regressor in model.regressors:
        rest = [item for item in model.regressors if item != regressor]
        known = {item.columns[0] for item in rest if len(set(item.columns)) == 1}
        if not regressor.is_column and set(regressor.columns) <= known:
            raise FormulaError(
                f"{regressor.label!r} is a function of the other regressors, so nothing can vary "
                "it alone. Leave it out: h already bends and interacts freely."
            )
        if (regressor,) in model.controls:
            raise FormulaError(
                f"{regressor.label!r} is both a regressor and a control. Keep it in the formula "
                "to enter flexibly, or in controls to enter linearly."
            )
    endogenous = {name for item in model.regressors for name in item.columns}
    endogenous -= {name for item in model.instruments for name in item.columns}
    for item in model.regressors:
        for factor in model.control_factors:
            if len(item.columns) == 1 and item.columns[0] in endogenous & set(factor.columns):
                raise FormulaError(
                    f"The control {factor.label!r} depends on the endogenous {item.label!r}, but "
                    "controls must be exogenous. Leave it out, or move the variable it interacts "
                    "with into the formula."
                )
