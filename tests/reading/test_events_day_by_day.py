"""Random health records, against a reference that lives through them one day at a time."""

import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import offline_ggq as ggq

EVERY, SUPPLY, WINDOW, ZERO = 4, 5, 6, pd.Timestamp("2020-02-20")
COLUMNS = ["day", "ldl", "statin", "gout", "gout_count", "gout_during", "died", "whole"]


class Event(NamedTuple):
    """An hour of 0 is a date with no time. A day of None is no date."""

    who: int
    day: int
    hour: int
    what: str
    result: object = None


WHO, DAY, HOUR = st.integers(1, 3), st.integers(0, 24), st.sampled_from([0, 0, 8, 12, 20])
EVENTS = st.one_of(
    st.builds(Event, WHO, DAY, HOUR, st.just("ldl"), st.integers(1, 9)),
    st.builds(
        Event, WHO, DAY, HOUR, st.sampled_from(["statin", "gout"]), st.sampled_from([None, 0])
    ),
)
DEATHS = st.builds(
    Event,
    st.sampled_from([1, 2, 3, 4, None]),
    st.one_of(st.integers(0, 24), st.sampled_from([4, 8, None])),
    HOUR,
    st.just("dead"),
    st.none(),
)
PERIODS = st.tuples(WHO, st.sampled_from([0, 4, 4, 8, 9, 13, 16]), HOUR, st.integers(0, 12))


@st.composite
def records(draw):
    events = draw(st.lists(EVENTS, min_size=5, max_size=30)) + draw(st.lists(DEATHS, max_size=4))
    periods = draw(st.lists(PERIODS, min_size=2, max_size=7))
    # One patient is always followed, so that there is a table.
    periods += [(9, 0, 0, 5), *draw(st.lists(st.sampled_from(periods), max_size=2))]
    events += [Event(9, 0, 0, "ldl", 1), *draw(st.lists(st.sampled_from(events), max_size=4))]
    for who, day, hour, length in periods:
        events += [Event(who, day, hour, "in"), Event(who, day + length, 0, "out")]
    return draw(st.permutations(events)), periods


def lived(events, periods):
    """One patient's visits, and what became of their death."""
    deaths = [x for x in events if x.what == "dead"]
    contacts = [x for x in events if x.what not in ("dead", "out")]
    if not periods:
        return [], "no start" if contacts else "no other event"
    first, clock = min((day, hour) for _, day, hour, _ in periods)
    enrolled = {day + k for _, day, _, length in periods for k in range(length + 1)}
    last = next(day for day in range(first, 99) if day + 1 not in enrolled)
    death = min(((x.day, x.hour) for x in deaths if x.day is not None), default=None)
    if death and death[1] == 0:
        death = max([death, *((x.day, x.hour) for x in contacts if x.day == death[0])])
    # The last moment of follow-up. Where visits are whole days, every hour is the same.
    end, fate = (last, 23), "no date"
    if death is None and deaths:
        end = min(end, max((x.day, x.hour) for x in contacts))
    elif death and death[0] < first:
        return [], "before the start"
    elif death and death[0] <= last:
        end, fate = death, "counted"
    elif death:
        fate = "after a gap" if max(enrolled) > last else "after the end"

    def moment(day, hour):
        return day, hour * bool(clock)

    def known(what, day, days=99):
        return [
            x
            for x in contacts
            if x.what == what and x.result != 0
            if (day - days, clock) < moment(x.day, x.hour) <= (day, clock)
        ]

    visits = []
    for day in range(first, end[0] + 1):
        is_held = (day, clock) < moment(*end) or (
            moment(*end) == (day, clock) and fate != "counted"
        )
        if (day - first) % EVERY == 0 and (is_held or day == first):
            newest = max(((x.day, x.hour) for x in known("ldl", day)), default=None)
            ldl = [x.result for x in known("ldl", day) if (x.day, x.hour) == newest] or [np.nan]
            state = [np.mean(ldl), bool(known("statin", day, SUPPLY)), bool(known("gout", day))]
            visits.append([day, *state, len(known("gout", day, WINDOW))])
    for visit in visits:
        is_last, day = visit is visits[-1], visit[0]
        step = 99 if is_last else EVERY
        during = [x for x in known("gout", day + step, step) if x.day <= end[0]]
        died = is_last and fate == "counted"
        visit += [len(during), died, died or not is_last]
    return visits, fate


@settings(max_examples=150, deadline=None, derandomize=True)
@given(records(), st.booleans())
def test_visits_are_those_of_the_reference_and_no_death_is_lost(record, as_meds):
    events, periods = record
    table = pd.DataFrame(events).astype({"day": float, "result": float})
    table["time"] = ZERO + pd.to_timedelta(24 * table.day + table.hour, "h")
    if as_meds:
        table.loc[table.what == "out", "time"] += pd.Timedelta("23:59:59")
    with warnings.catch_warnings(action="ignore", category=ggq.DataWarning):
        visits = ggq.from_events(
            table,
            id="who",
            code="what",
            value="result",
            every=EVERY,
            start="in",
            end="out",
            death="dead",
            measurements="ldl",
            treatments={"statin": SUPPLY},
            diagnoses="gout",
            counts={"gout": WINDOW},
            outcomes="gout",
        )
    audit, deaths = visits.attrs, Counter(x.who for x in events if x.what == "dead")
    assert sum(audit["accounting"].values()) == len(events)
    assert sum(audit["deaths"].values()) == deaths.total()
    assert audit["deaths"]["counted"] == visits.died.sum()
    visits = visits.assign(day=(visits.date - ZERO).dt.days, whole=visits.step_observed == 1)
    fates = Counter({"no patient": deaths[None]})
    for who in (1, 2, 3, 4):
        own = [x for x in events if x.who == who], [x for x in periods if x[0] == who]
        expected, fate = lived(*own)
        fates.update({fate: 1, "repeated": deaths[who] - 1} if deaths[who] else {})
        found = visits.loc[visits.who == who, COLUMNS].fillna({"died": 0}).to_numpy(float)
        np.testing.assert_allclose(found, np.reshape(expected, (-1, len(COLUMNS))))
    assert +Counter(audit["deaths"]) == +fates
