import inspect
import re
from pathlib import Path

import pytest

from edge import api
from tests.cli.test_analysis_commands import write_files
from tests.problems import building

RELEASED = {
    "load_site": ["path"],
    "load_tariff": ["site"],
    "read_profile": ["path", "timezone", "options"],
    "read_prices": ["path", "timezone", "options"],
    "compute_bill": ["tariff", "grid_kw"],
    "plan_day": ["site", "tariff", "forecast", "soc"],
    "run_backtest": ["site", "tariff", "data", "days", "strategy"],
    "sweep": ["site", "tariff", "data", "days", "batteries_kwh", "pvs_kw"],
}
ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(("name", "parameters"), RELEASED.items())
def test_released_functions_keep_their_parameters(name, parameters):
    assert list(inspect.signature(getattr(api, name)).parameters)[: len(parameters)] == parameters


def test_the_example_in_the_docs_runs(tmp_path, monkeypatch):
    write_files(tmp_path, building(3))[1].rename(tmp_path / "history.csv")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/developing.md").read_text(), re.S)[1], names)
    assert names["result"].saving > 0


def test_every_link_between_the_docs_leads_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
