import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from clinics import clinic, read
from scipy import special
from selenium import webdriver

import offline_ggq as ggq
from offline_ggq.cli import main

SECTIONS = "rule curves gain hidden modifiers picture rows balance diagnostics methods assumptions"
HOSTILE = "<script>document.title=1</script>$\\frac$"
TRIALS = {
    "heartsteps.csv": (
        "--id user --time decision.index.nogap --action send --reward jbsteps30.log "
        "--state jbsteps30pre.log,study.day.nogap --available avail --gamma 0",
        7540,
    ),
    "ctn0027_weekly.csv": (
        "--id who --time week --action dose_change --reward next_opioid_neg --gamma 0.8 --state "
        "arm,prev_dose_mg,prev_days_dosed,prev_opioid_pos,prev_cocaine_pos,age,is_male",
        21_119,
    ),
}


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.add_argument("--headless=new")
    options.add_argument("--disable-background-networking")
    if os.name == "posix" and os.geteuid() == 0:
        # Chromium will not start as root otherwise.
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def shown_text(browser, path):
    """The page's text, once it is known to display whole at desktop and at phone width."""
    for width in (1200, 360):
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.get(path.as_uri())
        ask = browser.execute_script
        sections = ask("return [...document.querySelectorAll('h2')].map(x => x.id)")
        assert sections == SECTIONS.split()
        assert ask("return document.documentElement.scrollWidth") <= width
        assert min(ask("return [...document.images].map(x => x.naturalWidth)")) > 400
        assert ask("return performance.getEntriesByType('resource').length") == 0
        assert ask("return document.scripts.length") == 0
    return ask("return document.body.innerText")


def test_the_page_states_the_true_rule_and_keeps_users_text_as_text(browser, tmp_path):
    table = clinic(patients=300).replace({"high": HOSTILE, "east": f"_{HOSTILE}"})
    table = table.assign(id="MRN" + table.id.astype(str)).rename(columns={"z": "$z^$"})
    fit = ggq.GGQ(0.5).fit(read(table, state=["x", "$z^$", "site"]))
    fit.report(tmp_path / "report.html", groups=2)
    text = shown_text(browser, tmp_path / "report.html")
    cut = re.search(r"Where x is above (\S+), choose drug = (.*)\.\n", text)
    assert (float(cut[1]), cut[2]) == (pytest.approx(2 / 3, abs=0.2), HOSTILE)
    assert "better than logged practice" in text
    assert "MRN" not in text
    assert text.count("Where x is above") == 1
    assert "<script" not in fit._repr_html_() + ggq.diagnose(fit, discounts=[])._repr_html_()


@pytest.mark.parametrize("name", TRIALS)
def test_a_real_trial_goes_from_file_to_report(name, trial_table, browser, tmp_path):
    (options, rows), page = TRIALS[name], tmp_path / "report.html"
    command = ["fit", str(trial_table(name)), *options.split(), "--report", str(page)]
    output = CliRunner().invoke(main, command, catch_exceptions=False).output
    counts = re.findall(r"([\d,]+)  (?:used|left out)", output)
    assert sum(int(count.replace(",", "")) for count in counts) == rows
    assert f"rows read\t{rows:,}" in shown_text(browser, page)


@pytest.mark.filterwarnings("ignore::offline_ggq.FitWarning")
def test_too_few_patients_get_a_page_that_says_so(tmp_path):
    ggq.GGQ(0.5).fit(read(clinic(patients=6))).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "cannot say at 100%" in page
    assert "The gain cannot be estimated" in page


@pytest.mark.filterwarnings("ignore::offline_ggq.FitWarning")
def test_a_large_grid_gets_diagnostics_and_a_page(tmp_path):
    table = clinic(patients=1000, visits=4)
    table["cell"] = (table["id"] * 7 + table["t"]) % 500
    fit = ggq.GGQ(0.5, features="tabular").fit(read(table, state="cell"))
    assert len(fit.params) > 1000
    assert ggq.diagnose(fit)["markov"].passed is not None
    fit.report(tmp_path / "report.html")
    assert "cannot say" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_picture_greys_what_is_unsupported():
    table = clinic(patients=300)
    table.loc[table["site"] == "north", "drug"] = "none"
    figure = ggq.plot_rule(ggq.GGQ(0).fit(read(table)), "x", "site")
    pixels = figure.axes[0].images[0].get_array()
    grey = (pixels.std(axis=2) < 1e-9).mean(axis=1)
    assert grey.tolist() == pytest.approx([0, 1, 0], abs=0.1)


def headline_of(fit, path):
    fit.report(path)
    return path.read_text(encoding="utf-8").split("<h2")[0]


@pytest.mark.parametrize("is_trial", [False, True])
def test_the_headline_says_when_a_weak_confounder_would_undo_the_gain(is_trial, tmp_path):
    rng, table = np.random.default_rng(0), clinic(patients=400)
    chance = special.expit(table["x"])
    table["drug"] = rng.random(len(table)) < chance
    table["p"] = np.where(table["drug"], chance, 1 - chance)
    table["y"] = 0.3 * table["drug"] + rng.normal(size=len(table))
    fit = ggq.GGQ(0, features="x + drug").fit(read(table, probability="p" if is_trial else None))
    assert ("The gain is fragile" in headline_of(fit, tmp_path / "report.html")) != is_trial


def test_the_headline_says_when_the_rule_is_clearly_harmful(tmp_path):
    """Practice knows whom the drug helps, and a formula without that does worse."""
    rng, table = np.random.default_rng(0), clinic(patients=300)
    table["drug"] = rng.random(len(table)) < np.where(table["x"] > 0, 0.8, 0.2)
    table["y"] = 2 * table["x"] * table["drug"] + rng.normal(size=len(table))
    fit = ggq.GGQ(0, features="z + drug").fit(read(table))
    assert "Do not use this rule" in headline_of(fit, tmp_path / "report.html")


def test_the_command_line_passes_on_what_the_report_is_asked_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clinic(patients=120).to_csv("t.csv", index=False)
    fit = (
        "fit t.csv --id id --time t --action drug --reward y --state x,z --gamma 0.5 "
        "--features drug*(x+z) "
    )
    asked = "--rule-columns z --cost low=9 --strategy mine=low --horizon 2 --outcome x --export out"
    result = CliRunner().invoke(main, (fit + asked).split(), catch_exceptions=False)
    rule, curves = (pd.read_csv(f"out/{name}.csv") for name in ("rule", "curves"))
    assert "9 for low" in result.output
    assert not rule["where"].str.contains("x").any()
    assert "drug = low" not in rule["action"].tolist()
    assert len(curves.query("strategy == 'mine' and outcome == 'x'")) == 2
    wrong = {
        "--cost low": "ACTION=NUMBER",
        "--horizon 2": "need --report",
        "--export .": "an input",
    }
    for options, message in wrong.items():
        result = CliRunner().invoke(main, (fit + options).split())
        assert (result.exit_code, message in result.output) == (2, True)


@pytest.mark.filterwarnings("ignore::offline_ggq.FitWarning")
def test_pictures_say_when_a_sample_ranked_their_columns(monkeypatch):
    def title(figure):
        return figure.legends[0].get_title().get_text()

    fit = ggq.GGQ(0, features="z * drug").fit(read(clinic(patients=60)))
    assert title(ggq.plot_rule(fit)) == ""
    assert "ranked the columns" not in fit.report(folds=2).html
    monkeypatch.setattr("offline_ggq.report.plots._VISITS", 50)
    assert re.fullmatch(r"50 of \d+ choices ranked the columns", title(ggq.plot_rule(fit)))
    assert title(ggq.plot_rule(fit, "z", "site")) == ""
    assert re.search(r"a random 50 of \d+ choices ranked the columns", fit.report(folds=2).html)
