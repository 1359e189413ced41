"""HTML templates, in which users' text is always escaped."""

import math
from functools import cache
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    import jinja2


@cache
def templates() -> "jinja2.Environment":
    """A template is named by its path in the package, such as `report/report.html`."""
    # Imported here so that work without HTML does not wait for it.
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("offline_ggq", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": _figure, "percent": _percent, "count": _count, "p": _p_value}
    environment.tests["blank"] = pd.isna
    return environment


def fragment(template: str, macro: str, *arguments: Any) -> str:
    """The HTML that one macro of a template gives, for a notebook to show."""
    return str(getattr(templates().get_template(template).module, macro)(*arguments))


def _figure(number: float) -> str:
    if math.isnan(number):
        return "none"
    text = f"{number:,.0f}" if 100 <= abs(number) < 1e12 else f"{number:z#.3g}"
    return text.replace("-", "\u2212")


def _p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"= {value:.{3 if value < 0.1 else 2}f}"


def _count(number: Any) -> str:
    return f"{int(number):,}"


def _percent(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"
