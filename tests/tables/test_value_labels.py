"""The one rule for value labels."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from clinics import clinic, read
from hypothesis import given, settings
from hypothesis import strategies as st

import offline_ggq as ggq
from offline_ggq.tables import columns
from offline_ggq.tables.dates import times_of
from offline_ggq.tables.opening import open_table
from offline_ggq.tables.value_labels import with_carried_labels, with_value_labels

pytestmark = pytest.mark.filterwarnings("error::offline_ggq.DataWarning")
TABLE = clinic(patients=30, visits=4)
YES_NO = {1: "Yes", 2: "No", 9: "Unknown"}
PAIN = {0: "None", 10: "Worst possible"}
VISITS = {1: "Baseline", 2: "Week 4", 3: "Month 3"}


def labelled(cells, labels, name="v"):
    return with_value_labels(pd.DataFrame({name: cells}), {0: labels})[name]


def cycle(*cells):
    return np.random.default_rng(0).permutation(np.resize(cells, len(TABLE)))


@pytest.fixture(params=["sav", "dta"])
def saved(request, tmp_path):
    def save(table, **labels):
        write = getattr(pyreadstat, f"write_{request.param}")
        write(pd.DataFrame(table), path := str(tmp_path / "a"), variable_value_labels=labels)
        return path

    return save


@pytest.mark.parametrize(
    ("labels", "meant"),
    [
        (YES_NO, [1, 0, np.nan]),
        ({1: "1. No", 2: "2. Yes", 9: "9. Don't know/Refused"}, [0, 1, np.nan]),
        ({1: "None", 2: "Some", 9: "Unknown or not reported"}, [1, 2, np.nan]),
        ({1: "No", 2: "Partly", 9: "Yes"}, [1, 2, 9]),
        ({1: "No response", 2: "Declined", 9: "Missing teeth"}, [1, 2, 9]),
        ({1: "Low", 2: "High", 9: "No response"}, [1, 2, np.nan]),
        ({1: "0", 2: "2.5", 9: "10"}, [0, 2.5, 10]),
        ({1: "1,000", 2: "2,000", 9: "more"}, [1, 2, 9]),
    ],
)
@pytest.mark.parametrize("reward", ["y", "y + 0"])
@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
def test_what_a_labelled_reward_is_worth(labels, meant, reward, saved):
    table = TABLE.assign(y=cycle(1, 2, 1, 2, 9))
    found = read(saved(table, y=labels), reward=reward).to_visits().reward
    np.testing.assert_array_equal(found, table.y.map(dict(zip(labels, meant, strict=True))))


@pytest.mark.parametrize(
    ("reward", "yes"), [("2 - v", 1), ("v - 1", 0), ("1 - v", 0), ("2 * v", 2)]
)
def test_the_usual_recodings_of_yes_and_no_keep_their_meaning(reward, yes, saved):
    table = TABLE.assign(v=cycle(1, 2))
    found = read(saved(table, v=YES_NO), reward=reward).to_visits().reward
    assert found.tolist() == np.where(table.v == 1, yes, 1 * (yes == 0)).tolist()


def test_a_wide_files_labels_go_with_its_stages(saved):
    wide = {"a": [0, 1], "v1": [1, 2], "v2": [9, 1]}
    visits = ggq.from_wide(saved(wide, v1=YES_NO, v2=YES_NO), {"v": ["v1", "v2"]})
    assert (visits.v == "Yes").tolist() == [True, False, False, True]
    data = ggq.read_visits(
        visits, id="id", time="stage", action="a", state="stage", reward="v == 2"
    )
    np.testing.assert_array_equal(data.to_visits().reward, [0, np.nan, 1, 0])


def test_a_third_answer_beside_yes_and_no_is_no_number(saved):
    table = TABLE.assign(y=cycle(*[1, 2] * 9, 8))
    path = saved(table, y={1: "Yes", 2: "No", 8: "Cannot recall"})
    with pytest.raises(ggq.InputError, match="'Cannot recall' is neither yes nor no"):
        read(path)
    for blank in (8, "cannot recall"):
        found = read(path, blanks=[blank]).to_visits().reward
        np.testing.assert_array_equal(found, table.y.map({1: 1, 2: 0}))


@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
def test_conditions_take_words_or_codes(saved):
    table = TABLE.assign(v=cycle(1, 2), sex=cycle(1, 2))
    path = saved(table, v=YES_NO, sex={1: "Male", 2: "Female", 3: "Other"})
    for text in ("v == 1", "v < 2", "v == 'yes'", "v in (1, 9)", "v == True", "v and sex > 0"):
        np.testing.assert_array_equal(read(path, reward=text).to_visits().reward, table.v == 1)
    assert len(read(path, where="sex != 'Other'")) == len(read(TABLE))
    with pytest.raises(ggq.InputError, match="0 is none of them"):
        read(path, where="v == 0")
    with pytest.raises(ggq.InputError, match=r"test blank\(v\)"):
        read(path, where="v != 'Unknown'")


@pytest.mark.parametrize(
    "labels",
    [{2: "No", 1: "Yes"}, {0: "In care", 1: "Died"}, {1: "Alive", 5: "Dead"}, {0: "A", 1: "B"}],
)
def test_a_labelled_end(labels, saved):
    ends = (TABLE.t == 3) & (TABLE.id < 5)
    path = saved(TABLE.assign(end=np.array([*labels])[ends * 1]), end=labels)
    assert read(path, terminal="end").to_visits().terminal.tolist() == ends.tolist()


def test_no_answer_is_no_treatment_and_no_category(saved):
    table = TABLE.assign(drug=cycle(*[0, 1] * 9, 9), site=cycle(1, 1, 2, 2, 3, 3, 4, 1, 2, 3, 4, 9))
    genes = {1: "AA", 2: "Aa", 3: "null", 4: "--", 9: "Refused"}
    data = read(saved(table, drug={0: "-", 1: "Drug", 9: "Not recorded"}, site=genes))
    assert {*data.action_labels} == {"-", "Drug"}
    assert {*data.to_visits().site.dropna()} == {*genes.values()} - {"Refused"}
    assert "'Not recorded'" in str(ggq.GGQ(0, features="x + drug").fit(data).summary())


@pytest.mark.parametrize(
    ("codes", "is_scale"),
    [
        *[(x, True) for x in ([0], [0, 10], [1, 4, 7], [-3, 0, 3], [18, 85], [0, 97, 98])],
        *[(x, False) for x in ([1, 2], [-1, 1], [1, 2, 8], [10, 20, 30], [101, 102, 103])],
    ],
)
def test_the_labels_tell_a_scale_from_categories(codes, is_scale):
    labels = dict(zip(codes, "ABC", strict=False))
    for cells in (codes, [*codes, 5], [5]):
        assert (columns.state_values(labelled(cells, labels), False)[1] is None) == is_scale


def test_codes_that_do_not_suit_their_scale_are_pointed_out(saved):
    table = TABLE.assign(x=cycle(*range(11), 50), z=cycle(*range(11), 997))
    with pytest.warns(ggq.DataWarning, match="'Too ill' lie far"):
        read(saved(table, x={50: "Too ill"}), state="x")
    with pytest.warns(ggq.DataWarning, match="10 of its codes have no label"):
        read(saved(table, x={0: "None", 1: "One"}), state="x")
    with pytest.raises(ggq.InputError, match="stands for 'Below detection'"):
        read(path := saved(table, z={997: "Below detection"}))
    assert read(path, state="z", blanks=[997]).to_visits().z.max() == 10
    assert read(path, state="z", where="z != 997").to_visits().z.max() == 10


@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
@pytest.mark.filterwarnings("ignore::offline_ggq.FitWarning")
@pytest.mark.parametrize("categorical", [[], ["x"]])
def test_a_model_reads_a_labelled_file_in_its_own_terms(categorical, saved):
    table = TABLE.assign(x=cycle(0, 5, 10), site=cycle(1, 2), drug=np.resize([0, 1, 1], len(TABLE)))
    labels = {"x": PAIN, "site": {1: "East", 2: "West"}, "drug": {0: "Placebo", 1: "Drug"}}
    options = {"categorical": ["site", *categorical], "lags": ["drug"], "missing": "indicator"}
    fits = [
        ggq.GGQ(0, features="x * drug + site + drug_lag1").fit(read(source, **options))
        for source in (table, saved(table, **labels))
    ]
    expected = fits[0].q_values(table)[[0, 1]].to_numpy()
    for rows in (table, table[:1], table[:2], table[4:5]):
        for fit, names in zip(fits, ([0, 1], ["Placebo", "Drug"]), strict=True):
            found = fit.q_values(saved(rows, **labels))[names]
            np.testing.assert_allclose(found, expected[rows.index], atol=1e-6)


def test_actions_keep_their_codes_if_they_are_named_by_them(saved):
    table, labels = TABLE.assign(drug=cycle(0, 50)), {0: "Placebo", 50: "Drug"}
    assert {*read(saved(table, drug=labels)).action_labels} == {"Placebo", "Drug"}
    assert {*read(saved(table, drug=labels), reference=0).action_labels} == {0, 50}
    assert {*read(saved(table.assign(allowed_50=1), drug=labels)).action_labels} == {0, 50}
    assert {*read(saved(table, drug={0: "Placebo"})).action_labels} == {0, 50}


def test_times_come_from_the_labels_only_if_each_gives_one():
    assert times_of(labelled([1, 2], VISITS), None).tolist() == [0, 28]
    assert times_of(labelled([1, 2], VISITS | {4: "Unscheduled"}), None).tolist() == [1, 2]
    assert times_of(labelled([1, 5], {0: "Baseline", 1: "Month 1"}), None).tolist() == [1, 5]
    with pytest.raises(ggq.InputError, match="has no value label"):
        times_of(labelled([1, 7], VISITS), None)


def test_spss_declares_missing_codes_and_labels_text(tmp_path):
    table = pd.DataFrame({"v": [1, 2, 8], "w": ["Y", "N", "U"], "grade": [5, 1, 3]})
    labels = {"v": {1: "Yes", 2: "No", 8: "Odd"}, "w": {"Y": "Yes", "N": "No", "U": "Unknown"}}
    labels["grade"] = {1: "Mild", 3: "Bad", 5: "Awful"}
    options = {"missing_ranges": {"v": [8]}, "variable_measure": {"grade": "ordinal"}}
    pyreadstat.write_sav(table, path := tmp_path / "a.sav", variable_value_labels=labels, **options)
    frame = open_table(path).frame
    for name in "vw":
        np.testing.assert_array_equal(columns.numbers(frame[name]), [1, 0, np.nan])
    found = columns.labels(frame["grade"])[1]
    assert columns.declared_order(frame["grade"], found) == ("Mild", "Bad", "Awful")


def test_a_stacked_column_has_the_labels_of_its_parts():
    def stacked(*parts):
        cells = [0, *pd.concat(parts)]
        return with_carried_labels(pd.DataFrame({"y": cells}), "y", parts)["y"]

    one, other = labelled([1, 2], YES_NO), labelled([1, 0], {0: "No", 1: "Yes"})
    assert columns.numbers(stacked(one, other)).tolist() == [0, 1, 0, 1, 0]
    one, other = labelled([1, 2], {1: "Poor", 2: "Fair"}), labelled([2], {1: "Poor", 2: "Good"})
    assert columns.numbers(stacked(one, other)).tolist() == [0, 1, 2, 2]
    with pytest.raises(ggq.InputError, match=r"'Poor' has no numeric code"):
        columns.numbers(stacked(one, labelled([2], {1: "Good", 2: "Poor"})))


def as_state(column, categorical=False):
    values, levels = columns.state_values(column, categorical)
    return (
        values
        if levels is None
        else np.array([*map(str, levels), "blank"])[np.nan_to_num(values, nan=-1).astype(int)]
    )


CODES = st.sampled_from([-9, 0, 1, 2, 3, 5, 10, 99, 997])
WORDS = ["Yes", "No", "None", "Unknown", "Declined", "AA", "aa", "2", "Week 4", "Baseline", "null"]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.dictionaries(CODES, st.sampled_from(WORDS), min_size=1, max_size=4),
    st.lists(st.tuples(CODES, st.booleans()), min_size=2, max_size=6),
)
def test_any_subset_of_rows_reads_each_cell_alike(labels, rows):
    cells, kept = (np.array(x) for x in zip(*rows, strict=True))
    kept[0] = True
    roles = [columns.numbers, columns.flags, columns.blanks, as_state]
    for role in [*roles, lambda x: as_state(x, True), lambda x: times_of(x, None)]:
        try:
            whole = role(labelled(cells, labels))
        except ggq.InputError:
            continue
        part = role(labelled(cells[kept], labels))
        assert [*map(str, part)] == [*map(str, whole[kept])]
