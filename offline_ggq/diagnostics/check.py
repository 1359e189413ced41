"""The outcome of one check, and the wording that the checks share."""

import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd


@dataclass(frozen=True, eq=False)
class Check:
    """One diagnostic.

    Attributes:
        title: What was checked.
        passed: Whether the check found nothing amiss. It is None if the data do not allow it.
        finding: What was found, in a sentence.
        advice: What to do about it.
        table: The numbers behind the finding.
        p_value: That of the test, if the check is one.
        options: Arguments of `read_visits` that follow the advice, if there are any.
        caution: What a fit or a value says beside its numbers. It is empty if the check passed,
            or if its failure does not bear on them.
    """

    title: str
    passed: bool | None
    finding: str
    advice: str
    table: pd.DataFrame
    p_value: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    caution: str = ""

    def __repr__(self) -> str:
        mark = {True: "ok", False: "LOOK", None: "not run"}[self.passed]
        text = f"{self.title} [{mark}]: {self.finding} {self.advice}"
        return textwrap.fill(text, 100, subsequent_indent="    ")


def p_text(value: float) -> str:
    """A p-value as it is written in a finding."""
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"


class Bias(NamedTuple):
    """Which way a treatment's contrast is likely to err."""

    treatment: object
    is_upward: bool

    def __str__(self) -> str:
        return f"{self.treatment} may look {'better' if self.is_upward else 'worse'} than it is"


def not_run(title: str, why: str) -> Check:
    """A check that the data do not allow."""
    return Check(title, None, why, "Treat this as unchecked.", pd.DataFrame())
