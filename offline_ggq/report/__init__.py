"""The report on a fit, and the package's figures.

In go a fitted model and its visits. Out come tables, figures, a paragraph of methods and one HTML
page, none of which shows what very few patients have. In reading order:

- `request`: the arguments of `report`, checked.
- `analysis`: runs each stage, and gathers the tables, figures and remarks.
- `tables`: what may be shown; and the tables of the patients, of overlap, balance and effects.
- `figures`: the style of every figure, and the curves by step.
- `plots`: the figures with one panel.
- `page`: `Report`, its methods and its export. `report.html` and `tables.html` lay out the page.

To add a column to the baseline table, such as the median, add an entry to `STATISTICS` in `tables`.
It takes a Series and gives one number. That is then in `Report.tables`, in the exports, and under
its key in each cell of the page, whose caption is in `report.html`. Each group has at least 10
patients, but a statistic is not screened further, so add no minimum, maximum or count. To lay it
out otherwise, edit the macro `baseline` in `tables.html`. The page has a column for each of the
`_groups` in `tables`.
"""
