"""What Grafana does to a query before InfluxDB sees it."""

import json
import re
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "deploy/grafana"
DASHBOARDS = {path.stem: json.loads(path.read_text()) for path in FOLDER.glob("dashboards/*.json")}


def interpolate(query, values, from_s=0, to_s=0):
    """`values` has a list for each variable; an empty one is "All"."""

    def as_regex(found):
        escaped = [re.sub(r"[\\^$*+?.()|\[\]{}/]", r"\\\g<0>", value) for value in values[found[1]]]
        return escaped[0] if len(escaped) == 1 else f"({'|'.join(escaped)})" if escaped else ".*"

    time_filter = f"time >= {from_s * 1000:.0f}ms and time <= {to_s * 1000:.0f}ms"
    query = query.replace("$timeFilter", time_filter).replace("$__interval", "5m")
    return re.sub(r"\$\{(\w+):regex\}", as_regex, query)


def panel_rows(influxdb, panel, values, from_s, to_s):
    """The rows of each of the panel's queries."""
    return [influxdb.query(interpolate(target["query"], values, from_s, to_s)) for target in panel["targets"]]


def empty_columns(rows):
    """A misspelt field or tag is no error to InfluxDB: it gives no rows, or a column without values."""
    if not rows:
        return ["no rows"]
    empty = [name for name in rows[0] if all(row.get(name) in (None, "") for row in rows)]
    return [name for name in empty if (name, rows[0][name]) != ("causes", "")]  # as for a healthy agent
