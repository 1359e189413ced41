"""Logged visits and their transitions: the data that estimators are written against.

In go arrays with an entry for each visit, from a table or an environment. Out come transitions,
their totals, folds of patients, and follow-up step by step. Nothing here opens a file or fits.

In reading order: `schema` names the columns and actions, and keeps the `options` with which a table
was read. `visits` holds the rows, and `trajectories` the transitions that they give. `transitions`
is what users hold. `follow_up` lays each patient's time out in steps, or cuts it into stretches.
"""
