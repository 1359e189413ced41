"""From a table and the roles of its columns to transitions.

In go a table and a `Reading`. Out come `Trajectories`, with notes and warnings on how the table was
understood. Later tables come in too, and go out as states in the terms of a fitted model.

In reading order: `reader` has `read_visits`, and `assembly` the steps that it takes. Each step
works on a `draft`. `records` picks the rows and finds where each patient ends; `rewards`, `states`
and `actions` read those roles; and `checks` looks for signs of misreading. `expressions` works out
the arithmetic in options. `wide` and `events` make a visit table out of other layouts.
"""
