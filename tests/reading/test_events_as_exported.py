"""Health records as converters, registries and spreadsheets write them, and their audit."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import offline_ggq as ggq
from offline_ggq.cli import main

ROLES = {"id": "who", "time": "day", "code": "what", "value": "result"}
MEDS = ["subject_id", "time", "code", "numeric_value"]
SEEN = [(who, "2020-01-01", "ldl", 3.0 + who) for who in (1, 2)]


def table(rows):
    return pd.DataFrame(rows).rename(columns=dict(enumerate([*ROLES.values(), "more"])))


def built(rows, **options):
    events = table(rows) if isinstance(rows, list) else rows
    return ggq.from_events(events, **{"every": 30, "end": "2020-03-31"} | ROLES | options)


def people(**columns):
    return pd.DataFrame({"who": [1, 2], **columns})


def at_start(visits, name):
    return visits.loc[visits.visit == 0, name].tolist()


def notes_of(visits):
    return " ".join(visits.attrs["notes"])


# Cells are read as a visit table's are.


@pytest.mark.parametrize(("cell", "sep"), [("-999.0", ","), ("-999,0", ";"), ("Not Done", ",")])
def test_a_code_for_missing_is_found_however_it_is_spelt(cell, sep, tmp_path):
    rows = [(1, 0, "ldl", "4"), (1, 5, "ldl", cell), (1, 9, "hdl", cell.replace("-999", "1"))]
    table(rows).to_csv(path := tmp_path / "labs.csv", sep=sep, index=False)
    visits = built(path, end=60, measurements="ldl", blanks=[-999, "not done"])
    assert visits.ldl.tolist() == [4, 4, 4]


@pytest.mark.parametrize("kind", [pd.to_datetime, lambda x: [f"{y} 00:00:00" for y in x]])
def test_a_date_may_be_a_code_for_missing(kind):
    traits = people(dead=kind(["1900-01-01", "2020-02-10"]))
    visits = built(SEEN, traits=traits, death="dead", blanks="1900-01-01")
    assert (visits.who.nunique(), visits.attrs["deaths"]) == (2, {"counted": 1})


@pytest.mark.parametrize("never", [np.datetime64("9999-12-31", "us"), "31/12/9999", 99991231])
def test_an_open_end_lasts_until_the_records_last_event_or_death(never):
    traits = people(left=[never] * 2, dead=[None, "2020-03-05"])
    visits = built(SEEN, traits=traits, end="left", death="dead")
    assert (len(visits), visits.died.sum()) == (6, 1)


@pytest.mark.parametrize("born", [["25/03/52", "14/07/15"], ["25-Mar-52", "14-Jul-15"]])
def test_a_short_year_of_birth_comes_before_the_follow_up(born):
    visits = built(SEEN, traits=people(born=born), birth="born")
    assert at_start(visits, "age") == pytest.approx([67.77, 4.47], abs=0.01)


def test_ages_are_in_years_when_times_are_numbers():
    visits = built([(1, 0, "ldl", 3)], end=30, traits=people(born=-36525 / 2), birth="born")
    assert at_start(visits, "age") == [50]


def test_ids_match_across_files_that_spell_them_differently(tmp_path):
    (tmp_path / "dead.csv").write_text("who,day\n2.0,2020-02-10\n")
    labs = table(SEEN).assign(who=[" 1", "\uff12"])
    assert built({"labs": labs, "dead": tmp_path / "dead.csv"}, death="dead").died.sum() == 1


def test_parts_of_one_table_need_share_no_id():
    assert built({"east": table(SEEN[:1]), "west": table(SEEN[1:])}).who.nunique() == 2


def test_a_sheet_is_named_and_traits_are_found_beside_it(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "record.xlsx", engine="xlsxwriter") as book:
        for year in (2019, 2020):
            table(SEEN).assign(result=year).to_excel(book, sheet_name=str(year), index=False)
        people(dead=["2020-02-02", None]).to_excel(book, sheet_name="people", index=False)
    visits = built(path, sheet="2020", traits=path, death="dead", measurements="ldl")
    assert ({*visits.ldl}, visits.died.sum()) == ({2020}, 1)
    with pytest.raises(ggq.InputError, match="set sheet"):
        built(path)


def test_one_tests_decimal_comma_settles_anothers_among_words_and_captions(tmp_path):
    rows = ["who;day;what;result", ";date;;SI", "1;0;NA;1,025", "1;0;k;<4,6", "1;0;hb;8,5"]
    rows += [*(f"1;0;note;{x}" for x in "abcde"), "Total;;;8"]
    (path := tmp_path / "labs.csv").write_text("\n".join(rows))
    visits = built(path, end=1, measurements=["NA", "k"])
    assert visits[["who", "NA", "k"]].to_numpy().tolist() == [[1, 1.025, 4.6]]


def test_our_own_csv_is_read_back_with_the_users_labels(tmp_path):
    labels = ["+ve", "-ve", "'=1", "'tis"]
    table([(who, 0, "+drug", None) for who in range(4)]).to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame({"who": range(4), "er": labels}).to_parquet(tmp_path / "b.parquet")
    options = "--id who --time day --code what --every 30 --end 90 --treatments +drug"
    files = [tmp_path / "a.csv", "--traits", tmp_path / "b.parquet", "--out", tmp_path / "v.csv"]
    assert CliRunner().invoke(main, ["visits", *map(str, files), *options.split()]).exit_code == 0
    data = ggq.read_visits(files[-1], id="who", time="visit", action="+drug", reward=1, state="er")
    assert {*data.to_visits().er} == {*labels}


# Days, deaths and periods.


@pytest.mark.parametrize("every", ["7D", "6h"])
@pytest.mark.parametrize(
    ("start", "death", "end"),
    [
        ("01 15:00", "01", "31"),
        ("01 23:59:59", "01 09:00", "31"),
        ("01", "31 23:59:59", "31"),
        ("01 08:00", "31 20:00", "31"),
        ("01 08:00", "31 23:59:59", "31 10:00"),
    ],
)
def test_no_death_on_a_first_or_last_day_is_lost(start, death, end, every):
    rows = [(1, f"2020-03-{x}", what, None) for x, what in [(start, "in"), (death, "dead")]]
    visits = built(rows, every=every, start="in", end=f"2020-03-{end}", death="dead")
    assert (visits.died.sum(), visits.died.iloc[-1]) == (1, 1)


def test_a_death_with_only_a_date_follows_that_days_events():
    rows = [(1, f"2020-03-01 {x}", "pulse", 90) for x in ("01:00", "20:00")]
    visits = built([*rows, (1, "2020-03-01", "dead", None)], every="6h", death="dead")
    assert visits.died.tolist() == [0, 0, 0, 1]


def test_a_flag_dates_the_death_at_the_patients_own_end():
    traits = people(dead=["no", "yes"], followed=[70, 40])
    visits = built([(1, 0, "a", 1), (2, 0, "a", 1)], traits=traits, death="dead", end="followed")
    assert visits.query("died == 1")[["who", "date"]].to_numpy().tolist() == [[2, 30]]
    with pytest.raises(ggq.InputError, match="status of 1 and 2"):
        built([(1, 0, "a", 1)], traits=traits.assign(dead=[1, 2]), death="dead", end="followed")


@pytest.mark.parametrize(
    ("row", "options", "fate", "message", "visits"),
    [
        ((2, None, "dead", None), {}, "no date", "deaths have no date", 5),
        ((None, "2020-02-01", "dead", None), {}, "no patient", "deaths have no id", 8),
        ((3, "2020-02-01", "dead", None), {}, "no other event", "no other event", 8),
        ((2, "2019-02-01", "dead", None), {}, "before the start", "before the patient's", 4),
        ((2, "9999-12-31", "dead", None), {}, "impossible date", "'9999-12-31'", 8),
    ],
)
def test_a_lost_death_is_explained_and_warned_of(row, options, fate, message, visits):
    with pytest.warns(ggq.DataWarning, match=message):
        found = built([*SEEN, row], death="dead", **options)
    assert (found.attrs["deaths"], len(found)) == ({"counted": 0, fate: 1}, visits)


def test_a_stray_date_starts_no_follow_up():
    with pytest.warns(ggq.DataWarning, match="'1900-01-01'"):
        visits = built([*SEEN, (1, "1900-01-01", "ldl", 9)])
    assert (len(visits), visits.attrs["accounting"]["impossible date"]) == (8, 1)


def test_periods_are_seen_whatever_starts_the_follow_up():
    periods = pd.DataFrame(
        [
            *[(1, "2019-01-01", "2020-02-15"), (1, "2020-06-01", "2020-12-31")],
            *[(2, "2018-01-01", "2018-06-30"), (2, "2019-01-01", "2020-01-31")],
            (2, "2020-02-01", "2020-04-15"),
        ],
        columns=["who", "period_start", "period_end"],
    ).assign(period_id=range(5))
    rows = [*SEEN, (1, "2020-07-01", "ldl", 2), (1, "2020-08-01", "dead", None)]
    bounds = {"start": "ldl", "end": "period_end", "death": "dead"}
    visits = built(rows, traits=periods, measurements="ldl", **bounds)
    assert visits.groupby("who").size().tolist() == [2, 4]
    assert visits.attrs["deaths"] == {"counted": 0, "after a gap": 1}
    assert visits.attrs["accounting"] == {"used": 2, "after a gap": 2}
    assert "1 patients are followed up to a gap" in notes_of(visits)


def test_a_last_period_may_still_be_open():
    rows = [(1, 0, "in", None), (1, 29, "out", None), (1, 30, "in", None), (1, 70, "dead", None)]
    assert built(rows, start="in", end="out", death="dead").died.tolist() == [0, 0, 1]


def test_an_open_end_gives_way_to_the_end_of_the_study():
    visits = built(SEEN, traits=people(left="9999-12-31"), end=["left", "2020-06-30"])
    assert visits.groupby("who").size().tolist() == [7, 7]


def test_a_flag_is_dated_by_the_first_end_and_censored_by_the_others():
    traits = people(dead=1, last=70, moved=[None, 10])
    rows = [(1, 0, "a", 1), (2, 0, "a", 1)]
    visits = built(rows, traits=traits, death="dead", end=["last", "moved"])
    assert visits.attrs["deaths"] == {"counted": 1, "after the end": 1}


def test_codes_that_recur_are_no_periods():
    orders = ["seeses", "sees", "seee", "sese"]
    rows = [(k, 20 * day, x, None) for k, xs in enumerate(orders) for day, x in enumerate(xs)]
    with pytest.warns(ggq.DataWarning, match="gap goes unseen"):
        visits = built(rows, every=20, start="s", end="e")
    assert visits.groupby("who").size().tolist() == [5, 3, 4, 4]


def test_a_table_of_deaths_may_hold_a_measurement_too():
    dead = pd.DataFrame({"who": [1], "day": ["2020-02-02"], "weight": [70]})
    visits = built({"labs": table(SEEN), "dead": dead}, death="dead", measurements="weight")
    assert visits.died.sum() == 1


def test_two_times_of_day_are_ordered_by_the_clock():
    hours = [("01:00", "in"), ("08:00", "fall"), ("09:00", "out"), ("11:00", "fall")]
    rows = [(1, f"2020-03-01 {hour}", what, None) for hour, what in hours]
    visits = built(rows, every="6h", start="in", end="out", outcomes="fall")
    assert visits.fall_during.tolist() == [0, 1]
    assert visits.attrs["accounting"] == {"used": 3, "in no step": 1}


def test_a_stray_number_among_packed_dates_is_refused():
    rows = [(1, day, "ldl", 1) for day in (20200101, 20200301, 20200600)]
    with pytest.raises(ggq.InputError, match="20200600 is no date"):
        built(rows)


def test_meds_facts_at_birth_are_traits_unless_the_patient_is_newborn():
    rows = [(1, "1950-05-05", "MEDS_BIRTH//registry"), (1, "1950-05-05 23:59:59", "Gender/F")]
    rows += [(2, "2020-01-01", "MEDS_BIRTH"), (2, "2020-01-01", "Gender/M")]
    rows += [(1, "2020-01-01", "seen"), (2, "2020-02-03", "MEDS_DEATH//cardiac")]
    events = pd.DataFrame(rows, columns=["subject_id", "time", "code"])
    visits = ggq.from_events(events, every=30, end="2020-03-31")
    assert at_start(visits, "date") == [pd.Timestamp("2020-01-01")] * 2
    assert at_start(visits, "Gender") == ["F", "M"]
    assert at_start(visits, "age") == pytest.approx([69.66, 0], abs=0.01)
    assert visits.died.sum() == 1


# Codes and values.


@pytest.mark.parametrize(
    ("pattern", "codes", "taken"),
    [
        ("bd*", ["bd3..", "bD3.."], [1, 0]),
        ("READ//H33..", ["READ//H33..", "READ//h33.."], [1, 0]),
        ("DRUG//*statin", ["DRUG//Simvastatin", "DRUG//LOVASTATIN"], [1, 1]),
        ("stroke", ["stroke", "Stroke."], [1, 1]),
        ("simvastatin*", ["simvastatin", "SIMVASTATIN 40MG/5ML"], [1, 1]),
        ("bxd*", ["bxd..", "bxD.."], [1, 0]),
    ],
)
def test_letter_case_counts_in_codes_and_not_in_words(pattern, codes, taken):
    rows = [(who, "2020-01-01", code, None) for who, code in enumerate(codes)]
    assert at_start(built(rows, codes={"it": pattern}, diagnoses="it"), "it") == taken


def test_limits_keep_a_column_numeric():
    rows = [(who, "2020-01-01", "crp", x) for who, x in enumerate(["<5", "< 5", ">=300", "12.5"])]
    visits = built(rows, measurements="crp")
    assert at_start(visits, "crp") == [5, 5, 300, 12.5]
    assert "3 values of 'crp' are limits, such as '<5'" in notes_of(visits)


def test_omops_concepts_are_labels_answers_and_limits():
    rows = [(1, "ldl", 2, 0, 4171756), (2, "ldl", 3, 4328749, 4172703), (1, "urine", None, 9191, 0)]
    rows += [(2, "urine", None, 0, 0), (1, "gout", None, 4188540, 0), (2, "gout", None, 4188539, 0)]
    names = ["who", "what", "result", "value_as_concept_id", "operator_concept_id"]
    events = pd.DataFrame(rows, columns=names).assign(day="2020-01-01")
    visits = built(events, measurements=["ldl", "urine"], diagnoses="gout").fillna({"urine": ""})
    assert at_start(visits, "urine") == ["concept 9191", ""]
    assert (at_start(visits, "ldl"), at_start(visits, "gout")) == ([2, 3], [0, 1])
    assert "1 values of 'ldl' are limits" in notes_of(visits)


@pytest.mark.parametrize(
    ("no", "yes"), [(0, 1), ("No", "Yes"), (False, True), ("0", None), ("Not detected", "Detected")]
)
def test_an_answer_of_no_is_no_event(no, yes):
    answers = [(1, no), (2, yes)]
    rows = [(who, "2020-01-01", x, said) for x in ("gout", "statin") for who, said in answers]
    rows += [(who, "2020-02-05", "dead", said) for who, said in answers]
    visits = built(rows, diagnoses="gout", treatments="statin", death="dead")
    assert visits.groupby("who")[["gout", "statin", "died"]].max().sum(axis=1).tolist() == [0, 3]
    assert visits.attrs["accounting"] == {"used": 3, "says no": 3}


def test_a_measured_answer_of_no_is_no_outcome():
    rows = [(1, day, "hypo", x) for day, x in [(0, "No"), (5, "No"), (40, "Yes")]]
    visits = built(rows, end=59, measurements="hypo", outcomes="hypo")
    assert (visits.hypo.tolist(), visits.hypo_during.tolist()) == (["No", "No"], [0, 1])
    assert visits.attrs["codes"][0]["words"] == "'No', 'Yes'"


def test_a_dash_is_blank_among_numbers():
    rows = [(1, day, "ldl", x) for day, x in enumerate(["4.5", "-", "-"])]
    assert built(rows, end=30, measurements="ldl").ldl.tolist() == [4.5, 4.5]


def test_a_code_that_is_labelled_off_the_scale_is_refused_as_in_a_visit_table(tmp_path):
    events = table([(1, day, "ldl", x) for day, x in enumerate([3, 4, 997])])
    events.to_stata(path := tmp_path / "a.dta", value_labels={"result": {997: "Below detection"}})
    with pytest.raises(ggq.InputError, match="Below detection"):
        built(path, end=30, measurements="ldl")
    assert built(path, end=30, measurements="ldl", blanks=997).ldl.tolist() == [3, 4]


def test_a_measurement_of_zero_is_still_counted():
    visits = built([(1, "2020-01-01", "crp", x) for x in (0, 7)], measurements="crp", counts="crp")
    assert at_start(visits, "crp_count") == [2]


@pytest.mark.parametrize(
    ("name", "cell", "covered", "said"),
    [("stop_day", 330, [300, 330], "last days"), ("days_supply", 330, [300, 330, 360], "lengths")],
)
def test_among_numbers_the_name_tells_a_last_day_from_a_length(name, cell, covered, said):
    events = table([(1, 0, "in", None, None), (1, 300, "statin", None, cell)])
    visits = built(events.rename(columns={"more": name}), end=370, treatments={"statin": name})
    assert visits.date[visits.statin == 1].tolist() == covered
    assert said in visits.attrs["supplies"]["statin"]
    assert said in notes_of(visits)


def units(*rows):
    return table([(1, "2020-01-01", *row) for row in rows]).rename(columns={"more": "unit"})


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (units(("glu", 5, "mmol/L"), ("glu", 90, "mg/dL")), {"measurements": "glu"}, "'mg/dL'"),
        (
            units(("LAB//GLU//mmol/L", 5), ("LAB//GLU//mg/dL", 90)),
            {"measurements": "glu", "codes": {"glu": "LAB//GLU//*"}},
            "units are mixed",
        ),
        (SEEN, {"measurements": "ldl", "value": None}, "have no value. Set value"),
        (units(("bD3..", None)), {"diagnoses": "bd3.."}, "letter case, and were taken"),
        (units(("Co", 1), ("CO", 1)), {"measurements": "Co"}, "letter case, and were left out"),
        (units(("a", "x"), ("a", "y"), ("a", "2")), {"measurements": "a"}, "count as labels"),
        (units(("gout", 0)), {"diagnoses": "gout"}, "say 0 or no"),
        (units(("a", "no"), ("a", "yes"), ("a", "unsure")), {"diagnoses": "a"}, "neither yes"),
        ([*SEEN, (1, None, "ldl", 1)], {"measurements": "ldl"}, "lack an id or time"),
        ([*SEEN, (1, "2020-02-02", "Death", None)], {}, "Set death"),
        (SEEN, {"traits": people(born=["2052-03-25", "1950-01-01"]), "birth": "born"}, "below 0"),
        (SEEN, {"traits": people(born=["1820-03-25", "1950-01-01"]), "birth": "born"}, "over 120"),
        (SEEN, {"traits": people(out=["1900-01-01", "2021-01-01"]), "end": "out"}, "end before"),
        ({"a": table(SEEN), "b": table([("P1", "2020-01-01", "drug", 1)])}, {}, "share no id"),
        ([("1.2E+11", "2020-01-01", "ldl", 1)], {}, "digits are lost"),
        (units(("a", "Yes"), ("a", "Unknown")), {"diagnoses": "a"}, "neither yes"),
        (units(("a", 1), ("a", 2)), {"diagnoses": "a"}, "neither yes"),
        (SEEN, {"traits": pd.DataFrame({"who": ["01", "2"]})}, "leading zeros"),
        (
            SEEN,
            {"traits": people(Start_Date="2020-02-01", End_Date="2021-01-01"), "end": "End_Date"},
            "before their first period",
        ),
        (
            [(1, "2020-01-01", "statin", None, 43861)],
            {"treatments": {"statin": "more"}},
            "read as lengths",
        ),
        (
            table([*SEEN, (1, None, "statin", 1)]).set_axis(MEDS, axis=1),
            {"treatments": {"statin": None}} | dict.fromkeys(ROLES),
            "lack an id or time",
        ),
        (SEEN, {"every": "6h", "measurements": "ldl"}, "only a date"),
        ([(1, 0, "a", 1), (1, 9, "out", 1), (1, 99, "out", 1)], {"end": "out"}, "gap goes unseen"),
        (
            [(1, 0, "in", None, None), (1, 300, "statin", None, 330)],
            {"end": 400, "treatments": {"statin": "more"}},
            "read as lengths",
        ),
    ],
)
def test_a_guess_that_could_mislead_gives_a_warning(events, options, message):
    with pytest.warns(ggq.DataWarning, match=message):
        built(events, **options)


def test_one_unit_in_two_spellings_is_no_mixture_and_the_column_can_be_named():
    events = units(("glu", 5, "mmol/L"), ("glu", 7, "mmol/l")).assign(uom=["mM", "g"])
    assert at_start(built(events, measurements="glu"), "glu") == [6]
    with pytest.warns(ggq.DataWarning, match="units are mixed"):
        built(events, measurements="glu", unit="uom")


def test_the_audit_is_printed_and_survives_json_and_parquet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    others = ("simvastatin", "nystatin", "dead")
    rows = [("ldl", 4, "mM"), ("ldl", 2.5, "mM"), *((x, None, None) for x in others)]
    units(*rows).to_csv("events.csv", index=False)
    command = (
        "visits events.csv --id who --time day --code what --value result --unit unit --every 30 "
        "--death dead --measurements ldl --treatments statin=45 --codes statin=*statin,lipitor "
        "--out visits.parquet"
    )
    printed = CliRunner().invoke(main, command.split()).output.splitlines()
    assert printed[:2] == ["5 events: 5 used.", "1 deaths: 1 counted."]
    assert "  'ldl': 2 events, from 2.5 to 4, in 'mM'" in printed
    assert {"  'nystatin': 1 events", "  'lipitor': 0 events"} <= {*printed}
    assert "Supply of 'statin': 45 days." in printed
    audit = json.loads(CliRunner().invoke(main, [*command.split(), "--json"]).stdout)
    assert audit["codes"] == pd.read_parquet("visits.parquet").attrs["codes"]
    assert len(audit["codes"]) == 5


# Limits.


def test_visits_are_refused_by_the_memory_that_they_need(monkeypatch):
    monkeypatch.setattr("offline_ggq.reading.events.table.free_bytes", lambda: 1e6)
    assert len(built([(1, 0, "ldl", 1)], every=1, end=9999)) == 10_000
    with pytest.raises(ggq.InputError, match=r"10,000 visits, which need .* is free"):
        built([(1, 0, "ldl", 1)], every=1, end=9999, measurements="ldl", counts="ldl")


@pytest.mark.skipif(not Path("/proc/self/limits").exists(), reason="needs Linux")
def test_the_free_memory_follows_the_limit_of_the_process():
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9)); "
        "from offline_ggq.base.memory import free_bytes; print(free_bytes())"
    )
    assert 1e8 < float(subprocess.check_output([sys.executable, "-c", code])) < 1e9
