"""Every way of saving one table must give the same transitions, or a message with the remedy."""

import gzip
import re

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
from clinics import clinic, read

import offline_ggq as ggq
from offline_ggq.tables.dates import parsed_days

TABLE = clinic(patients=12, visits=5).round(2).replace({"east": "Zürich"})
TABLE = TABLE.assign(z=(TABLE.z * 1000 + 5000.5).round(1), died=(TABLE.t == 4) & (TABLE.id < 4))
TABLE.loc[7, "x"] = np.nan
TEXT = TABLE.to_csv(index=False)
DATES = pd.Timestamp("2023-01-17") + pd.to_timedelta(TABLE.t * 28 + TABLE.id, "D")
LINES = TEXT.splitlines(keepends=True)


def assert_same(source, **options):
    clean, data = read(TABLE, terminal="died"), read(source, terminal="died", **options)
    assert data.accounting().equals(clean.accounting())
    mine, theirs = (np.lexsort(x.states.T) for x in (data, clean))
    for name in ("states", "actions", "rewards", "next_states", "terminal"):
        np.testing.assert_allclose(getattr(data, name)[mine], getattr(clean, name)[theirs])


@pytest.fixture
def saved(tmp_path):
    def save(content, name="visits.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def changed(**columns):
    return TABLE.assign(**columns).to_csv(index=False)


SAVED = {
    **{x: TEXT.encode(x) for x in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")},
    "a stray byte": TEXT.encode().replace("ü".encode(), b"\xfc", 1),
    "a NUL": TEXT.replace("none", "none\0", 1),
    "old Mac lines": TEXT.replace("\n", "\r"),
    "tabs": TABLE.to_csv(index=False, sep="\t"),
    "decimal commas": "sep=;\n" + TABLE.to_csv(index=False, sep=";", decimal=","),
    "thousands": changed(z=TABLE.z.map("{:,}".format)),
    "spaced thousands": changed(z=TABLE.z.map("{:,}".format).str.replace(",", "\u00a0")),
    "percent signs": changed(y=TABLE.y.map("{}%".format)),
    "typeset minus": TEXT.replace("-", "\u2212"),
    "accountants' minus": re.sub(r"-([\d.]+)", r"(\1)", TEXT),
    "wide digits": TEXT.replace("0.13", "\uff10.13"),
    "title and footnote": f"Clinic export, 2024\n\n{TEXT}\nPrinted on Monday\n",
    "empty rows": TEXT.replace("\n", "\n\n,,,\n"),
    "trailing commas": TEXT.replace("\n", ",,\n"),
    "units and totals": "".join([LINES[0], "-,-,mg,mg,,,mm,\n", *LINES[1:], "Total,,1,2,,,3,\n"]),
    "repeated header": "".join([*LINES[:9], LINES[0], *LINES[9:]]),
    "reversed rows": "".join([LINES[0], *LINES[:0:-1]]),
    "headers": "".join([LINES[0].upper().replace(",", " , "), *LINES[1:]]),
    "labels": TEXT.replace("high", " HIGH ", 3).replace("west", "West", 9),
    "flags": changed(died=np.where(TABLE.died, "Yes", np.resize(["no", "0", "FALSE", ""], 60))),
    **{f"blank {x}": TABLE.to_csv(index=False, na_rep=x) for x in ("NA", "#N/A", ".", "-", "None")},
    "visit names": changed(t="Week " + TABLE.t.astype(str)),
    **{
        x: changed(t=DATES.dt.strftime(x))
        for x in (
            *("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%Y/%m/%d", "%Y%m%d", "%d%b%Y"),
            *("%B %d, %Y", "%d-%b-%y", "%Y-%m-%dT%H:%M:%S+02:00", "%m/%d/%Y %I:%M %p"),
        )
    },
}


@pytest.mark.parametrize("way", SAVED)
def test_text_files(way, saved):
    assert_same(saved(SAVED[way]))


def test_other_formats(tmp_path, saved):
    numeric = TABLE.assign(died=TABLE.died.astype(int))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About")
        TABLE.assign(t=DATES).to_excel(
            book, sheet_name="Visits", startrow=2, startcol=1, index=False
        )
    numeric.astype({"drug": "category"}).assign(t=DATES).to_stata(tmp_path / "a.dta", version=118)
    pyreadstat.write_xport(numeric, tmp_path / "a.xpt", file_format_version=5)
    TABLE.set_index(["id", "t"]).to_parquet(tmp_path / "a.parquet")
    saved(gzip.compress(TEXT.encode()), "a.csv.gz")
    for source in (*tmp_path.iterdir(), polars.from_pandas(TABLE), TABLE.set_index(["id", "t"])):
        assert_same(source)


def test_an_ambiguous_file_names_the_option_that_settles_it(saved, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name in ("old", "new"):
            TABLE.to_excel(book, sheet_name=name, index=False)
    monthly = saved(
        changed(t=TABLE.t.map("01/0{}/2024".format).replace("01/00/2024", "01/12/2023"))
    )
    for path, option in ((tmp_path / "a.xlsx", {"sheet": "new"}), (monthly, {"date_order": "dmy"})):
        with pytest.raises(ggq.InputError, match=f"set {next(iter(option))}"):
            read(path)
        assert_same(path, **option)
    path = saved("id;t;x;drug;y\n1;1;1,250;a;1\n1;2;2,500;b;2\n")
    with pytest.raises(ggq.InputError, match=r"row 2.*set decimal"):
        read(path, state="x")
    assert [read(path, state="x", decimal=mark).states.item() for mark in ",."] == [1.25, 1250]


def test_ids_are_text_and_none_is_an_action(saved):
    rows = (
        f"{i},{t},{t},{a},1" for i in ("007", "7", "5e1", "50") for t, a in enumerate(["None", "a"])
    )
    data = read(saved("\n".join(["id,t,x,drug,y", *rows])), state="x")
    assert (data.enrolled, data.action_labels) == (4, ("a", "None"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (bytes(range(256)) * 9, "cannot read"),
        (b"PK\x03\x04 cut short", "cannot read"),
        (TEXT.replace("0.13", "about 0.13", 1), "row 2: 'about 0.13' is no number"),
        ("Title\n\n" + TEXT.replace("0.13", "0,13", 1), "row 4 has more cells"),
        (TEXT.replace("0.13", '"0,13"', 1), "row 2: '0,13' does not use the decimal mark"),
        (TEXT.replace("0.13", '"0.13', 1), "quote that is never closed"),
        (
            TEXT.replace("site", "X", 1).replace("died", "site").replace("x,", " X,", 1),
            "more than one",
        ),
        (changed(x=TABLE.z.map("{} mg".format)), "is no number"),
        (changed(t=DATES.dt.strftime("%d/%m/%Y")).replace("17/01/2023", "01/17/2023"), "row 2"),
    ],
    ids=range(10),
)
def test_faulty_files_are_refused_by_name(content, message, saved):
    with pytest.raises(ggq.InputError, match=message):
        read(saved(content))


BIG = clinic()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (BIG.assign(x=BIG.x.where(BIG.t % 3 == 0)), "Most rows are lost.*missing"),
        (BIG.assign(z=BIG.z + 20 * BIG.drug.factorize()[0]), "'z' gives the action away"),
        (BIG.assign(z=BIG.z.mask(BIG.index == 3, -999)), "-999 lies far"),
        (BIG.assign(drug=BIG.drug.mask(BIG.index == 3, "high.")), "rare label 'high.'"),
        (BIG.assign(id=np.where(BIG.t < 4, "p", "P") + BIG.id.astype(str)), "letter case"),
        (BIG.assign(died=BIG.t == 7, y=BIG.y.where(BIG.t < 7)), "not see those deaths"),
    ],
    ids=range(6),
)
@pytest.mark.filterwarnings("ignore:Fewer than 10 patients took the action 'high.'")
def test_doubtful_tables_warn_and_the_summary_repeats_it(table, message):
    with pytest.warns(ggq.DataWarning, match=message):
        data = read(table, terminal="died" if "died" in table else None)
    summary = ggq.GGQ(0, features="x + drug").fit(data).summary()
    assert re.search(message, " ".join(summary.split()))


@pytest.mark.parametrize("spelling", ["%d-%b-%y", "%d/%m/%y"])
def test_two_digit_years_are_read_alike_in_words_and_in_figures(spelling):
    days = pd.Series(pd.to_datetime(["1975-07-14", "2068-12-25"]))
    np.testing.assert_array_equal(parsed_days(days.dt.strftime(spelling), None), [2020, 36153])


def test_a_polars_series_is_no_table():
    with pytest.raises(ggq.InputError, match="a table must be a DataFrame or a path; got Series"):
        read(polars.Series("x", [1, 2]))
    assert len(read(polars.from_pandas(TABLE).lazy())) == len(read(TABLE))
