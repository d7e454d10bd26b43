"""Decides from a term itself whether a row's value can depend on other rows.

Trying a term on one partition cannot show that. A firm's mean looks like the row's own value in a
partition that has one row for each firm.
"""

import ast
from typing import Any

import numpy as np

from pynpiv._formula.expression import Expression
from pynpiv._formula.scope import Captured
from pynpiv._formula.syntax import parsed

#: The members of a column, and the functions of NumPy other than its ufuncs, that work row by row.
_ROWWISE = {
    *("abs", "add", "apply", "around", "array", "asarray", "astype", "between", "clip", "copy"),
    *("digitize", "div", "divide", "eq", "fillna", "float32", "float64", "floordiv", "ge", "gt"),
    *("int32", "int64", "interp", "isclose", "isin", "isna", "isnull", "le", "lt", "map", "mask"),
    *("mod", "mul", "multiply", "nan_to_num", "ne", "notna", "notnull", "pow", "replace", "round"),
    *("select", "sinc", "sub", "subtract", "to_numpy", "truediv", "values", "where"),
    *("cut", "to_datetime", "to_numeric"),
}
#: Everything under these accessors works on one value at a time.
_ACCESSORS = ("str", "dt")
#: In the caller's own function, these names show that it looks at other rows.
_ACROSS_ROWS = {
    *("bfill", "cummax", "cummin", "cumprod", "cumsum", "diff", "duplicated", "ewm", "expanding"),
    *("factorize", "ffill", "groupby", "interpolate", "pct_change", "qcut", "rank", "rankdata"),
    *("roll", "rolling", "shift", "value_counts"),
}


def may_mix_rows(expression: Expression) -> bool:
    """Whether a term uses anything that is not known to work row by row.

    The caller's own functions cannot be known, so they count only if their code gives them away.
    """
    objects = [item.value if isinstance(item, Captured) else item for item in expression.objects]
    if any(map(_looks_across_rows, objects)):
        return True
    return not all(_is_rowwise(node, objects) for node in ast.walk(parsed(expression.code)))


def _is_rowwise(node: ast.AST, objects: list[Any]) -> bool:
    if isinstance(node, ast.BinOp):
        return not isinstance(node.op, ast.MatMult)
    if isinstance(node, ast.Subscript):
        return not _has_columns(node.value) or _is_accessor(node.value)
    if isinstance(node, ast.Attribute) and _has_columns(node.value):
        return node.attr in (*_ROWWISE, *_ACCESSORS) or _is_accessor(node.value)
    if isinstance(node, ast.Call) and _has_columns(node) and not _has_columns(node.func):
        return _is_rowwise_function(_resolved(node.func, objects))
    return True


def _is_rowwise_function(function: Any) -> bool:
    """NumPy's and pandas' functions must be known to be. Ours record what they learn."""
    library = str(getattr(function, "__module__", "")).partition(".")[0]
    if isinstance(function, np.ufunc) or library not in ("numpy", "pandas"):
        return not _looks_across_rows(function)
    return getattr(function, "__name__", "") in _ROWWISE


def _resolved(node: ast.AST, objects: list[Any]) -> Any:
    """The object that a name, or a chain of attributes, stands for. None for anything else."""
    if isinstance(node, ast.Attribute):
        return getattr(_resolved(node.value, objects), node.attr, None)
    if not (isinstance(node, ast.Name) and node.id.startswith("_o")):
        return None
    resolved = objects[int(node.id[2:])]
    return np if isinstance(resolved, str) and resolved == "np" else resolved


def _looks_across_rows(function: Any) -> bool:
    names = getattr(getattr(function, "__code__", None), "co_names", ())
    return bool(_ACROSS_ROWS & {*names, getattr(function, "__name__", "")})


def _has_columns(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Name) and part.id.startswith("_c") for part in ast.walk(node))


def _is_accessor(node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute) and node.attr in _ACCESSORS
