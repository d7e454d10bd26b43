"""Tables of plain strings, rendered by statsmodels as text, LaTeX or HTML."""

import html
import math
import re
import textwrap
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pynpiv._inference.estimate import Estimate
from pynpiv._inference.shape import ShapeTest
from pynpiv._storage.records import record, stored

WIDTH = 78

_NAMED = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater"}
_NAMED |= {"|": "bar", '"': "quotedbl"}
_LATEX = {ord(char): rf"\text{name}{{}}" for char, name in _NAMED.items()}
_LATEX |= {ord(char): "\\" + char for char in "#$%&_{}"}
# After a line break, a bare bracket would be read as a length.
_LATEX |= {ord("["): "{[}", ord("]"): "{]}"}


@record("Table")
class Table:
    """Rows that each start with a label. A table without a header is a list of facts."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    #: The rows that start a new block.
    rules: Sequence[int] = ()

    def escaped(self, escape: Callable[[str], str]) -> "Table":
        header = self.header and list(map(escape, self.header))
        return replace(self, rows=[list(map(escape, row)) for row in self.rows], header=header)

    def simple(self, escape: Callable[[str], str], **layout: Any) -> Any:
        from statsmodels.iolib.table import SimpleTable

        cells = (escaped_table := self.escaped(escape)).rows
        header = escaped_table.header
        align = "l" if header is None else "r"
        layout |= {"stubs_align": "l", "data_aligns": align, "header_align": align}
        stubs = [row[0] for row in cells]
        table = SimpleTable([row[1:] for row in cells], header and header[1:], stubs, **layout)
        if header:  # SimpleTable leaves the corner blank
            table[0][0].data, table[0][0].datatype = header[0], "stub"
        return table


@stored("Summary")
class Summary:
    """Tables and notes that print well in a terminal, a notebook or a paper.

    Examples
    --------
    >>> from pynpiv import load_engel95, npiv
    >>> summary = npiv("food ~ logexp | logwages", load_engel95()).summary()
    >>> summary.as_text().splitlines()[0].strip()
    'Sieve NPIV'
    """

    #: The last entry, which follows the notes. A comparison has none, nor one stored before 1.4.
    _conclusion: tuple[Table, ...] = ()

    def __init__(
        self, title: str, tables: Sequence[Table], notes: Sequence[str], verdict: str = ""
    ) -> None:
        self._title = title
        if verdict:
            self._conclusion = (Table([("Report", _one_line(verdict))]),)
        self._notes = tuple(map(_one_line, notes))
        self._tables = tuple(table.escaped(_one_line) for table in tables)

    def as_text(self) -> str:
        """The summary in fixed-width text."""
        width = max([WIDTH, *(sum(_widths(table)) for table in self._tables if table.header)])
        lines = [self._title.center(width).rstrip(), "=" * width]
        for table in self._tables:
            lines += [*_text(table, width), "-" * width]
        if not self._conclusion:
            lines[-1] = "=" * width
        for note in self._notes:
            lines += textwrap.wrap(note, width, initial_indent="* ", subsequent_indent="  ")
        for table in self._conclusion:
            lines += [*["-" * width] * bool(self._notes), *_text(table, width), "=" * width]
        return "\n".join(lines)

    def as_latex(self) -> str:
        """The summary in LaTeX. It needs the package booktabs and the T1 font encoding."""
        parts = [rf"\textbf{{{for_latex(self._title)}}}"]
        for table in (*self._tables, *self._conclusion):
            tabular = table.simple(for_latex, replacements={}).as_latex_tabular(center=False)
            if table.header is None:
                tabular = tabular.replace("{ll}", r"{lp{0.62\linewidth}}", 1)
            parts.append(tabular.replace(r"\textbf{}", ""))
        body = "\n\n\\medskip\n".join(parts)
        notes = "".join(f"\n{{\\footnotesize {for_latex(note)}\\par}}" for note in self._notes)
        return f"\\begin{{center}}\n{body}\n\\end{{center}}{notes}\n"

    def as_html(self) -> str:
        """The summary as an HTML fragment."""
        parts = [f"<p><strong>{_html(self._title)}</strong></p>"]
        for table in (*self._tables, *self._conclusion):
            align = "left" if table.header is None else "right"
            markup = table.simple(_html).as_html()
            cell = '<{} style="text-align: {}; padding: 0.15em 0.7em">'.format
            markup = markup.replace("<tr>\n  <th>", "<tr>\n  " + cell("th", "left"))
            markup = markup.replace("<th>", cell("th", align)).replace("<td>", cell("td", align))
            parts.append(markup.replace("<table ", '<table style="margin-bottom: 0.8em" '))
        parts += [f"<p><small>{_html(note)}</small></p>" for note in self._notes]
        return "\n".join(["<div>", *parts, "</div>"])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def estimates_table(heading: str, estimates: Collection[tuple[str, Estimate]]) -> Table:
    level = percent(1 - next(iter(estimates))[1].alpha)
    rows = [
        (name, "undefined", "", "", "", "") if math.isnan(item.estimate) else _row(name, item)
        for name, item in estimates
    ]
    header = heading, "Estimate", "Std. err.", f"{level} lower", f"{level} upper", "p-value"
    return Table(rows, header)


def _row(name: str, item: Estimate) -> tuple[str, ...]:
    return name, *map(number, (item.estimate, item.se, item.lower, item.upper)), pvalue(item.pvalue)


def number(value: float | None) -> str:
    """Four significant digits, in plain notation where that is readable."""
    if not value or not math.isfinite(value):
        return "" if value is None else f"{value:g}"
    exponent = math.floor(math.log10(abs(value)))
    return f"{value:.{max(3 - exponent, 0)}f}" if -5 < exponent < 7 else f"{value:.3e}"


def aligned(values: Sequence[float | None]) -> list[str]:
    """The numbers as text, with the decimals that give the largest four significant digits."""
    largest = max((abs(v) for v in values if v and math.isfinite(v)), default=0.0)
    if not 1e-4 <= largest < 1e7:
        return [number(value) for value in values]
    decimals = max(3 - math.floor(math.log10(largest)), 0)
    # A number that would keep under two digits gets its own.
    least = 10 ** (1 - decimals)
    return [f"{v:.{decimals}f}" if v is not None and abs(v) >= least else number(v) for v in values]


def intervals(ends: Sequence[tuple[float, float]], digits: int | None = None) -> str:
    if list(ends) == [(-math.inf, math.inf)]:
        return "any value"
    shown = number if digits is None else f"{{:.{digits}f}}".format
    return " or ".join(f"[{shown(low)}, {shown(high)}]" for low, high in ends) or "empty"


def pvalue(value: float | None) -> str:
    return "" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def verdict(test: ShapeTest | str) -> str:
    if isinstance(test, str):
        return "not testable here"
    outcome = "rejected" if test.reject else "not rejected"
    p = pvalue(test.pvalue)
    return f"{outcome} at {percent(test.alpha)}, p {'< ' + p[1:] if p[0] == '<' else '= ' + p}"


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def paper_table(table: Table, notes: Sequence[str]) -> str:
    """One booktabs tabular with its notes, to go inside a `table` of the paper's own."""

    def line(label: str, *cells: str) -> str:
        typeset = map(_typeset, cells)
        # A row that starts with a star would change the line break before it.
        indent = {"*": "{}", " ": r"\quad "}.get(label[:1], "")
        return " & ".join([indent + for_latex(label.strip()), *typeset]) + r" \\"

    header = table.header or ()
    lines = [rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}", r"\toprule", line(*header)]
    for k, row in enumerate(table.rows):
        if k == 0 or k in table.rules:
            lines.append(r"\midrule")
        lines.append(line(*row))
    lines += [r"\bottomrule", r"\end{tabular}", "", r"\smallskip"]
    lines.append(rf"\parbox{{0.9\linewidth}}{{\footnotesize {for_latex(' '.join(notes))}}}")
    return "\n".join([r"\begin{center}", *lines, r"\end{center}", ""])


def _typeset(cell: str) -> str:
    """With proper signs for minus and, at the end of an interval, for infinity."""
    text = re.sub(r"(?<!\w)-(?=\d)", "$-$", for_latex(cell))
    return text.replace("{[}-inf,", r"{[}$-$$\infty$,").replace(" inf{]}", r" $\infty${]}")


def _one_line(text: str) -> str:
    """The text with line breaks, tabs and other unprintable characters spelled out."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def for_latex(text: str) -> str:
    return text.translate(_LATEX)


def _html(text: str) -> str:
    # In a notebook, two dollar signs would open a formula.
    return html.escape(text).replace("$", "<span>$</span>")


def _widths(table: Table) -> list[int]:
    rows = [*table.rows, table.header or table.rows[0]]
    return [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]


def _text(table: Table, width: int) -> list[str]:
    widths = _widths(table)
    if table.header is None:
        indent = max(widths[0], 22)
        wrap = partial(
            textwrap.wrap, width=width, subsequent_indent=" " * indent, break_on_hyphens=False
        )
        facts = (wrap(value, initial_indent=label.ljust(indent)) for label, value in table.rows)
        return [line for fact in facts for line in fact]
    widths[0] = width - sum(widths[1:])
    lines = [
        (label.ljust(widths[0]) + "".join(map(str.rjust, cells, widths[1:]))).rstrip()
        for label, *cells in (table.header, *table.rows)
    ]
    for row in reversed(table.rules):
        lines.insert(row + 1, "-" * width)
    return lines
