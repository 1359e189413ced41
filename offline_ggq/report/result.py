"""The report as an object: its page, its tables and its figures."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import pandas as pd
from matplotlib.figure import Figure

from offline_ggq.base.errors import unknown
from offline_ggq.base.files import PathLike, checked_folder, checked_page, replacing
from offline_ggq.report.figures import save_figure
from offline_ggq.tables.writing import write_table

_TABLES, _FIGURES = ("csv", "xlsx", "parquet"), ("svg", "pdf", "png")


@dataclass(frozen=True, eq=False)
class Report:
    """What `GGQResult.report` returns. A part that the data do not allow is left out.

    The tables and the figures withhold small counts and rare labels, as the page does.

    Attributes:
        tables: DataFrames by name: `flow`, `rows`, `baseline`, `rule`, `modifiers`, `strategies`,
            `curves`, `observed`, `overlap`, `balance`, `sensitivity` and `checks`.
        figures: Matplotlib figures by name, such as `curves-1`, `rule` and `balance`.
        methods: A paragraph that says what was run, followed by its references.
        cautions: What the page says before any number.
        html: The page, which needs no other file.
    """

    tables: dict[str, pd.DataFrame]
    figures: dict[str, Figure]
    methods: str
    cautions: tuple[str, ...]
    html: str = field(repr=False)

    def __repr__(self) -> str:
        return (
            f"<Report: {len(self.tables)} tables, {len(self.figures)} figures, "
            f"{len(self.cautions)} cautions>"
        )

    def save(self, path: PathLike) -> None:
        """Write the page.

        Args:
            path: The file to write, whose name must end in `.html`.

        Raises:
            InputError: If no such file can go there.
        """
        with replacing(checked_page(path)) as draft:
            draft.write_text(self.html, encoding="utf-8")

    def export(
        self,
        folder: PathLike,
        *,
        tables: Literal["csv", "xlsx", "parquet"] = "csv",
        figures: Literal["svg", "pdf", "png"] = "svg",
    ) -> list[Path]:
        """Write each table and each figure to a file of its name, and the text to `methods.txt`.

        Args:
            folder: It is made if it is missing. Files in it with the same names are replaced.
            tables: The format of the tables.
            figures: The format of the figures. SVG and PDF are vector formats.

        Returns:
            The files that were written.

        Raises:
            InputError: If a format is unknown, or if no folder can go there.
        """
        for what, chosen, known in (("table", tables, _TABLES), ("figure", figures, _FIGURES)):
            if chosen not in known:
                raise unknown(f"{what} format", chosen, known)
        (place := checked_folder(folder)).mkdir(exist_ok=True)
        written = []
        for name, table in self.tables.items():
            written.append(place / f"{name}.{tables}")
            write_table(table, written[-1])
        for name, figure in self.figures.items():
            written.append(place / f"{name}.{figures}")
            save_figure(figure, written[-1])
        with replacing(path := place / "methods.txt") as draft:
            text = "\n\n".join([self.methods, *(f"Caution: {x}" for x in self.cautions)])
            draft.write_text(text + "\n", encoding="utf-8")
        return [*written, path]
