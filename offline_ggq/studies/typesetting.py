"""A table of results as Markdown or LaTeX, in which users' names stay text."""

import re
from collections.abc import Sequence
from html import escape

import pandas as pd

QUICK = "QUICK RUN: too small to compare the methods"
# LaTeX takes other special characters after a backslash. Braces keep a bracket or a star from
# being read as an argument of the line break before it.
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "×": r"$\times$"}
_LATEX |= {"[": "{[}", "]": "{]}", "*": "{*}"} | {x: f"\\{x}" for x in "&%$#_{}"}


def as_markdown(text: str) -> str:
    """Text that shows as it is, in a cell of a table."""
    return re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", escape(" ".join(text.split()), quote=False))


def as_latex(text: str) -> str:
    """The same for LaTeX."""
    return "".join(_LATEX.get(x, x) for x in " ".join(text.split()))


def markdown_table(cells: pd.DataFrame, notes: Sequence[str]) -> str:
    """The cells are text. The notes follow the table."""
    head, *body = (f"| {' | '.join(map(as_markdown, row))} |" for row in _rows(cells))
    lines = [head, "|---" * cells.shape[1] + "|", *body, "", " ".join(map(as_markdown, notes))]
    return "\n".join(lines) + "\n"


def latex_table(cells: pd.DataFrame, notes: Sequence[str]) -> str:
    """A float that needs no package. The notes are its caption."""
    head, *body = (" & ".join(map(as_latex, row)) + r" \\" for row in _rows(cells))
    caption, rule = " ".join(map(as_latex, notes)), r"\hline"
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{caption}}}"]
    lines += [rf"\begin{{tabular}}{{{'l' * cells.shape[1]}}}", rule, head, rule, *body, rule]
    return "\n".join([*lines, r"\end{tabular}", r"\end{table}", ""])


def _rows(cells: pd.DataFrame) -> list[list[str]]:
    return [[*map(str, row)] for row in (cells.columns, *cells.to_numpy(object))]
