"""Runs each page's Python examples and offline-ggq commands, in order, in an empty folder.

Long studies stand in ``text`` blocks, which are not run.
"""

import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

import diabetes_env
import offline_ggq as ggq
from offline_ggq.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore::offline_ggq.EstimabilityWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(code, names)
        for command in re.findall(r"^offline-ggq (.*)", code.replace("\\\n", ""), re.MULTILINE):
            result = CliRunner().invoke(main, shlex.split(command, comments=True))
            assert result.exit_code == 0, result.output
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists()


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs" / "reference.md").read_text("utf-8"), re.M)
    public = [f"{x.__name__}.{name}" for x in (ggq, diabetes_env) for name in x.__all__]
    assert sorted(listed) == sorted({*public} - {"offline_ggq.__version__"})
