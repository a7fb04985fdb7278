"""The manual's tables of times and its plot are those of one stored run."""

import copy
import json
import runpy

import pytest
from PIL import Image
from runs import ROOT

from fns.benchmark import results

SCRIPT = runpy.run_path(str(ROOT / "scripts" / "fill_docs.py"))
RUN = json.loads(SCRIPT["RESULTS"].read_text())
TABLES = SCRIPT["tables"](RUN)
REMEDY = "run python scripts/fill_docs.py"


@pytest.mark.parametrize("page", SCRIPT["PAGES"], ids=lambda page: page.name)
def test_each_page_has_the_runs_figures(page):
    assert SCRIPT["filled"](page.read_text(), TABLES) == page.read_text(), REMEDY


def test_each_table_stands_once():
    marked = [found[2] for page in SCRIPT["PAGES"] for found in SCRIPT["MARKED"].finditer(page.read_text())]
    assert sorted(marked) == sorted(TABLES)


def test_another_time_would_show():
    other, readme = copy.deepcopy(RUN), (ROOT / "README.md").read_text()
    other["records"][0]["results"]["fns"]["total"] *= 2
    assert SCRIPT["filled"](readme, SCRIPT["tables"](other)) != readme


def test_the_plot_shows_the_run():
    with Image.open(SCRIPT["PLOT"]) as plot:
        assert json.loads(plot.info["Description"]) == results.plotted_times(RUN["records"]), REMEDY


def test_the_run_is_of_one_commit_with_all_peers_and_took_under_an_hour():
    assert len(RUN["commit"]) == 40 and not RUN["peers not installed"] and RUN["seconds"] < 3600
    assert all(len(pairs["media"]) >= 5 for pairs in RUN["learning"])
