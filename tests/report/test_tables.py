"""The report's tables, against plain calculations and a clinic whose truth is known."""

import re
import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import offline_ggq as ggq
from offline_ggq.diagnostics.fit_warnings import small
from offline_ggq.report.tables import STATISTICS, withheld_cells

GAMMA, FORMULA, HAZARDS = 0.5, "z + site + drug * x", {0: 0.1, 1: 0.05}


@pytest.fixture(scope="module")
def table():
    """The drug pays x at once, and halves the risk of death. Practice gives it where z is high."""
    rng, table = np.random.default_rng(0), clinic(patients=900, visits=5)
    table[["x", "z"]] = rng.normal(size=(len(table), 2))
    chance = special.expit(table["z"])
    table["drug"] = (rng.random(len(table)) < chance).astype(int)
    table["p"] = np.where(table["drug"], chance, 1 - chance)
    table["y"] = 1 + table["drug"] * table["x"] - table["z"] + rng.normal(size=len(table))
    table["died"] = rng.random(len(table)) < table["drug"].map(HAZARDS) * (table["t"] < 4)
    table = table[table.groupby("id")["died"].cumsum() <= table["died"]]
    return table.replace({"east": "=east"})


@pytest.fixture(scope="module")
def used(table):
    return table[table["died"] | table.duplicated("id", keep="last")]


@pytest.fixture(scope="module")
def fit(table):
    data = read(table, terminal="died", probability="p", last_row="censored")
    return ggq.GGQ(GAMMA, features=FORMULA).fit(data)


@pytest.fixture(scope="module")
def report(fit):
    strategies = {"=never": 0, "guideline": ggq.Rule("1 if x > 1 else 0")}
    return fit.report(groups=2, strategies=strategies, horizon=3, outcomes=["x"])


def test_the_flow_and_the_baseline_are_those_of_the_table(report, used):
    flow = report.tables["flow"].set_index("stage")["patients"]
    assert flow["used to learn the rule"] == used["id"].nunique()
    assert flow.iloc[-1] == used["died"].sum()
    firsts = used.drop_duplicates("id")
    treated, found = firsts[firsts["drug"] == 1], report.tables["baseline"]
    found = found[found["group"] == "drug = yes"].set_index("trait")
    assert found.loc["z", ["mean", "sd"]].tolist() == pytest.approx(
        treated["z"].agg(["mean", "std"])
    )
    assert found.loc["site: north", "count"] == (treated["site"] == "north").sum()


def test_balance_and_overlap_are_those_of_the_recorded_chances(report, used):
    arms = [used[used["drug"] == x] for x in (1, 0)]
    spread = np.sqrt(np.mean([x["z"].var(ddof=0) for x in arms]))
    before = np.subtract(*(x["z"].mean() for x in arms)) / spread
    after = np.subtract(*(np.average(x["z"], weights=1 / x["p"]) for x in arms)) / spread
    found = report.tables["balance"].set_index("trait").loc["z"]
    # Both also carry the slight weights that make up for the last rows.
    assert [found["before"], found["after"]] == pytest.approx([before, after], abs=0.02)
    assert before > 0.7 > 0.1 > abs(after)
    overlap = report.tables["overlap"].set_index("action").loc["drug = yes"]
    assert overlap["p5"] == pytest.approx(special.expit(used["z"]).quantile(0.05))
    assert overlap["taken"] == len(arms[0])


def test_each_group_has_its_size_and_its_true_effect(report, fit, used):
    groups = report.tables["rule"]
    assert groups["where"].tolist() == fit.simplify(2).table["where"].tolist()
    # A patient who lives is worth about 1.4 a step, and the drug saves one in twenty.
    later = 0.05 * GAMMA * 1.4 / (1 - 0.925 * GAMMA)
    for group in groups.itertuples():
        side, cut = re.fullmatch(r"x is (above|at most) (\S+)", group.where).groups()
        inside = used[(used["x"] > float(cut)) == (side == "above")]
        truth = (inside["x"].mean() + later) * (1 if side == "above" else -1)
        assert (group.visits, group.patients) == (len(inside), inside["id"].nunique())
        assert abs(group.estimate - truth) < 3 * group.se < 0.3


def test_the_modifier_ranks_first_and_the_confounder_is_none(report):
    p_values = report.tables["modifiers"].set_index("column")["p_value"]
    assert p_values.index[0] == "x"
    assert p_values["x"] < 0.001 < 0.05 < p_values[["z", "site"]].min()


def test_strategies_have_their_true_values_and_risks(report):
    values = report.tables["strategies"].set_index("strategy")
    assert values.index[:4].tolist() == ["short rule", "full rule", "=never", "guideline"]
    assert values.loc["=never"].equals(values.loc["always drug = no"])
    for name, drug in (("always drug = no", 0), ("always drug = yes", 1)):
        own = values.loc[name]
        width = own["value_upper"] - own["value_lower"]
        assert abs(own["value"] - 1 / (1 - GAMMA * (1 - HAZARDS[drug]))) < 0.75 * width < 0.4
    curves = report.tables["curves"].set_index(["strategy", "outcome", "step"])
    risk = curves.loc["=never", "risk", 3]
    assert abs(risk["estimate"] - (1 - 0.9**3)) < 3 * risk["se"] < 0.1


def test_with_five_folds_the_gain_is_that_of_off_policy_value(table):
    fit = ggq.GGQ(0, features=FORMULA).fit(data := read(table.head(800)))
    gain = ggq.off_policy_value(data, fit, 0).gain
    found = fit.report(folds=5).tables["strategies"].set_index("strategy").loc["full rule"]
    assert found[["gain", "gain_lower"]].tolist() == pytest.approx([gain.estimate, gain.lower])


def test_the_methods_say_what_was_run_and_cite_only_that(report):
    paragraph, references = report.methods.split("\n\n")
    assert f"formula ({FORMULA})" in paragraph
    assert "those that the table records" in paragraph
    assert "Ernst" not in report.methods
    assert len(references.splitlines()) == len({*re.findall(r"\w+, (?:19|20)\d\d", paragraph)})


def test_everything_is_exported_and_users_text_stays_text(report, tmp_path):
    written = report.export(tmp_path / "out")
    assert len(written) == len(report.tables) + len(report.figures) + 1
    assert sorted(written) == sorted((tmp_path / "out").iterdir())
    strategies = pd.read_csv(tmp_path / "out" / "strategies.csv")
    assert strategies["gain"].tolist() == pytest.approx(
        report.tables["strategies"]["gain"].tolist(), nan_ok=True
    )
    assert "'=never" in strategies["strategy"].tolist()
    tags = {x.tag.split("}")[1] for x in ET.parse(tmp_path / "out" / "curves-1.svg").iter()}
    assert "path" in tags
    assert "image" not in tags
    with pytest.raises(ggq.InputError, match="no figure format 'gif'"):
        report.export(tmp_path, figures="gif")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": "report.pdf"}, r"must end in \.html"),
        ({"columns": ["xx"]}, "no state column 'xx'"),
        ({"outcomes": ["y"]}, "no state column 'y'"),
        ({"strategies": {"full rule": 1}}, "choose another name"),
        ({"strategies": [7]}, "no action 7"),
        ({"horizon": 0}, "horizon must be"),
    ],
)
def test_a_wrong_request_is_refused_before_any_work(fit, options, message, monkeypatch):
    monkeypatch.delattr("offline_ggq.report.page.Analysis")
    with pytest.raises(ggq.InputError, match=message):
        fit.report(**options)


@given(st.lists(st.lists(st.integers(0, 40), min_size=3, max_size=3), min_size=2, max_size=4))
def test_no_small_count_can_be_worked_out_from_one_total(cells):
    counts = np.column_stack([np.sum(cells, axis=1), cells])
    hidden = withheld_cells(counts)
    assert hidden[small(counts)].all()
    assert hidden.any() == small(counts).any()
    assert 1 not in [*hidden.sum(axis=0), *hidden.sum(axis=1)]


def test_one_entry_adds_a_column_to_the_baseline_table(table, monkeypatch):
    monkeypatch.setitem(STATISTICS, "median", pd.Series.median)
    report = ggq.GGQ(0, features=FORMULA).fit(read(table := table.head(800))).report()
    median = table.drop_duplicates("id")["z"].median()
    baseline = report.tables["baseline"].set_index(["trait", "group"])
    assert baseline.loc[("z", "all"), "median"] == pytest.approx(median)
    assert f"<br>median {median:#.3g}".replace("-", "\u2212") in report.html


@pytest.mark.filterwarnings("ignore::offline_ggq.FitWarning")
def test_the_page_says_which_caps_bind(report):
    rng, table = np.random.default_rng(0), clinic(patients=210, visits=15)
    table["site"] = "site " + (table["id"] % 14).astype(str)
    table["drug"] = (table["id"] + table["t"]) % 7
    table["w"] = rng.normal(size=len(table))
    fit = ggq.GGQ(0.5, features="z + drug").fit(read(table, state=["x", "z", "w", "site"]))
    page = fit.report().html
    for remark in (
        "Only the 6 commonest actions have a column",
        "all but the 12 commonest labels of site",
        "The curves stop at 12 steps",
        "Other columns that change are not drawn",
    ):
        assert remark in page
        assert remark not in report.html


@pytest.mark.parametrize(("more", "title"), [([], ""), (["w"], "3 of 4 measured columns")])
def test_the_figure_of_sensitivity_counts_the_columns_that_it_leaves_out(more, title):
    table = clinic(patients=150).eval("w = x * z")
    data = read(table, state=["x", "z", "site", *more])
    result = ggq.sensitivity(data, "low", 0, features="z + drug", strengths=[1, 2])
    assert ggq.plot_sensitivity(result).legends[0].get_title().get_text() == title
