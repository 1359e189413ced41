"""What every other room may use. It knows nothing of tables, patients or models.

`settings` holds the numbers that a statistician would ask about. `errors` holds the errors, the
warnings and the checks of arguments, and `files` the writes that cannot lose anything. `arrays`,
`lookup` and `sparse_rows` do array work, the last two in loops that `compiling` compiles.
`parallel` and `memory` look after long work, `arithmetic` reads what users write as text, and
`markup` fills HTML templates. `version` is the one place of the version.
"""
