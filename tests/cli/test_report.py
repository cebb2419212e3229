"""`report`, and the files that it, `backtest` and `size` write."""

import csv
import json
from datetime import UTC, datetime

import pytest

from edge.analysis.export.spreadsheet import records_csv
from edge.storage.store import Store
from tests.analysis.report_store import LOAD_KW, PV_KW, START_S, recorded_site
from tests.hmi.browser import chromium
from tests.support import run_cli

MARKUP = "</script><b>Café</b> & co"
SITE = f"""
site = {{ id = "library", name = "{MARKUP}", timezone = "Asia/Seoul" }}
grid.contracted_kw = 2000
pv.rated_kw = 150
battery = [{{ id = "ess1", capacity_kwh = 250, max_charge_kw = 125, max_discharge_kw = 250 }}]
sensor = [{{ id = "lift", name = "=1+1" }}]

[tariff]
energy = [{{ price = 0.2, hours = ["10:00-17:00"] }}, {{ price = 0.05 }}]
demand = [{{ name = "{MARKUP}", price_per_kw = 7 }}]
"""


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    return recorded_site(folder, SITE, skip=[20], sensors={"lift": 5, "@hall": 3, "<i>x": 1})


@pytest.fixture(scope="module")
def results(config):
    """Each run's JSON, by the name of its HTML and CSV file."""
    folder = config.parent
    rows = [
        f"{datetime.fromtimestamp(START_S + 3600 * n, UTC).isoformat()},{LOAD_KW[n % 24]},{PV_KW[n % 24]}"
        for n in range(24 * 12)
        if not 30 <= n < 40
    ]
    (folder / "data.csv").write_text("\n".join(["timestamp,load_kw,pv_kw", *rows]))
    replay = ["--data", folder / "data.csv", "--strategy", "perfect", "--from", "2025-03-01", "--to"]
    size = ["size", *replay, "2025-03-02", "--workers", 1, "--battery-kwh", "0,100,400", "--pv-kw"]
    runs = {
        "report": ["report"],
        "backtest": ["backtest", *replay, "2025-03-13"],
        "size": [*size, "0,150", "--battery-cost-per-kwh", 300],
        "size-line": [*size, "150"],
    }
    found = {}
    with Store.open(folder / "state", owner=True):  # as the running agent holds it
        for name, arguments in runs.items():
            files = ["--html", folder / f"{name}.html", "--csv", folder / f"{name}.csv"]
            done = run_cli(*arguments, "--config", config, "--json", *files)
            assert done.returncode == 0, done.stderr
            found[name] = json.loads(done.stdout)
    return found


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_tables_name_every_part(config):
    done = run_cli("report", "--config", config, "--from", "2025-03-01", "--to", "2025-03-02")
    for words in ("total", "self-consumption", "not enough data", "fresh plan", "@hall", "2025-03-01 20:00"):
        assert words in done.stdout, done.stderr


def test_csv_holds_the_figures_of_the_json_and_no_formula(config, results):
    for name in ("report", "backtest"):
        rows = read_csv(config.with_name(f"{name}.csv"))
        values = {(row["section"], row["group"], row["item"], row["figure"]): row["value"] for row in rows}
        assert len(values) == len(rows)
        assert float(values["summary", "", "", "saving"]) == pytest.approx(results[name]["saving"])
        assert ("peaks_kw", "controlled", MARKUP, "2025-03") in values
        if name == "report":
            assert values["consumers", "lift", "", "name"] == "'=1+1"
            assert float(values["consumers", "'@hall", "", "kwh"]) == pytest.approx(69)
    costs = [float(row["cost"]) for row in read_csv(config.with_name("size.csv"))]
    assert costs == pytest.approx([size["cost"] for size in results["size"]["sizes"]])


def test_only_text_is_defused():
    record = {"a": -1.5, "b": "-1+1", "c": "\t=x", "d": "x;=y", "e": None, "f": -1e-9, "g": 100}
    assert records_csv([record]).splitlines()[1] == "-1.5,'-1+1,' =x,x;'=y,,0,100"


def test_each_page_draws_offline_without_an_error(config, results):
    drawn = """canvas => canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data
        .some((value, n, all) => n % 4 == 0 && all[n + 3] == 255 && Math.abs(value - all[n + 2]) > 60)"""
    charts = {"report": 4, "backtest": 8, "size": 1, "size-line": 1}
    with chromium() as browser:
        page = browser.new_context(offline=True, viewport={"width": 390, "height": 800}).new_page()
        events = []
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", lambda error: events.append(str(error)))
        page.on("request", lambda request: events.append(request.url))
        for name, result in results.items():
            events.clear()
            page.goto(address := config.with_name(f"{name}.html").as_uri())
            assert page.locator("h1").inner_text().endswith(MARKUP)
            assert page.locator("b, i").count() == 0
            assert [each.evaluate(drawn) for each in page.locator("canvas").all()] == [True] * charts[name]
            assert page.locator("svg polygon").count() == (2 if name == "size" else 0)
            cost = result["sizes"][-1]["cost"] if "sizes" in result else result["cost"]
            assert f"{cost:,.2f}" in page.locator("main").inner_text()
            assert page.evaluate("document.documentElement.scrollWidth") <= 390
            assert events == [address]


def test_bad_input_is_refused_and_changes_nothing(config, tmp_path):
    (tmp_path / "site.toml").write_text(SITE, encoding="utf-8")
    for arguments, words in (
        ([tmp_path / "site.toml"], "not enough data"),
        ([config, "--csv", config.parent / "state" / "store.db"], "would overwrite an input"),
        ([config, "--csv", tmp_path / "out", "--html", tmp_path / "out"], "give each its own file"),
    ):
        done = run_cli("report", "--config", *arguments)
        assert (done.returncode, done.stdout) == (2, "")
        assert words in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["site.toml"]
