"""From dated events to visits on a regular grid.

In go the tables of a health record, with a row for each event. Out comes a visit table for
`read_visits`, with an audit of what became of every event. In reading order:

- `builder`: `from_events`, which checks the options and takes the steps below.
- `sources`: each table, with its ids, times, codes and values.
- `log`: the events of all tables as arrays, and the codes that each name stands for.
- `follow_up`: when each patient's follow-up starts and ends, and what became of each death.
- `table`: the grid of visits, and the columns that events give on it.
"""
