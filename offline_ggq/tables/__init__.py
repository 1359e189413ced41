"""Files and cells to a typed table, and back. Nothing here knows of patients.

In goes a path or a DataFrame. Out comes a `Sheet`, whose columns are then read as numbers, flags,
labels or times. In reading order:

- `opening`: any table to a `Sheet`, with the readers of text, workbooks and Parquet.
- `raw_files`: a file's bytes and text, within the limit on size.
- `statistical_files`: the readers for R, SAS, SPSS and Stata.
- `headers`: which column a name means, which row is the header, and how many there may be.
- `value_labels`: columns that store codes and show words.
- `columns`: cells as numbers, flags or labels.
- `dates`: cells as times.
- `writing`: a table to a file.
"""
