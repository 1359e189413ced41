"""The stored formats: each declared once, with one reader, one writer and a chain of migrations.

In goes the JSON of any release. Out comes a frozen model, or an error that names the wrong key.
docs/model-files.md describes the formats for users.
"""
