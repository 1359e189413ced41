"""The stored formats, with one reader, one writer and a chain of migrations.

In goes the JSON of any release. Out comes a frozen model, or an error that names the wrong key.
Most objects declare their keys themselves, as `model/stored.py` explains. docs/model-files.md
describes the formats for users.

In reading order:

- `versions`: the formats, and the migrations that bring an earlier file up to date.
- `documents`: the outermost keys of each kind of file, and those of the schema.
- `storage`: the reader and the writer.
"""
