"""Grafana's dashboard and alert rule formats, as far as they are used here."""

from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]

DATASOURCE = {"type": "influxdb", "uid": "microgrid-influxdb"}
GRID_COLUMNS = 24
# Grafana escapes a value in the `regex` format, so no name can end the expression that holds it.
SITE = '"site" =~ /^${site:regex}$/'
DEVICE = '"device" =~ /^${device:regex}$/'
KW, SHARE, PERCENT = "kwatt", "percentunit", "percent"


def _target(query: str, result_format: str, alias: str = "") -> Json:
    return {"rawQuery": True, "query": query, "resultFormat": result_format, "alias": alias}


def _where(*conditions: str) -> str:
    return "WHERE " + " AND ".join([SITE, *filter(None, conditions), "$timeFilter"])


def line(label: str, measurement: str, value: str, where: str = "", by: str = "", fill: str = "null") -> Json:
    """`value` is a field, which is averaged, or an expression. `by` gives a line for each tag value."""
    select = value if "(" in value else f'mean("{value}")'
    groups = "time($__interval)" + (f', "{by}"' if by else "")
    query = f'SELECT {select} FROM "{measurement}" {_where(where)} GROUP BY {groups} fill({fill})'
    return _target(query, "time_series", label)


def _panel(kind: str, title: str, size: tuple[int, int], targets: list[Json], **settings: Any) -> Json:
    return {
        "type": kind,
        "title": title,
        "gridPos": {"w": size[0], "h": size[1]},
        "datasource": DATASOURCE,
        "targets": [{"refId": chr(ord("A") + n), **target} for n, target in enumerate(targets)],
        **settings,
    }


def graph(
    title: str,
    unit: str,
    *lines: Json,
    width: int = 12,
    every: str = "10s",
    band: tuple[str, str] | None = None,
) -> Json:
    """`every` is the shortest step; `band` names a low and a high line to shade between."""
    style = {"lineInterpolation": "stepAfter", "lineWidth": 1, "showPoints": "never", "spanNulls": 60_000}
    overrides = []
    if band:
        edge = {"custom.lineWidth": 0, "color": {"mode": "fixed", "fixedColor": "blue"}}
        shaded = edge | {"custom.fillBelowTo": band[0], "custom.fillOpacity": 15}
        overrides = [_override(band[0], edge), _override(band[1], shaded)]
    return _panel(
        "timeseries",
        title,
        (width, 8),
        list(lines),
        interval=every,
        fieldConfig={"defaults": {"unit": unit, "custom": style}, "overrides": overrides},
        options={"tooltip": {"mode": "multi", "sort": "desc"}},
    )


def latest(title: str, measurement: str, field: str, unit: str = "none", width: int = 4) -> Json:
    """The newest value in the time range."""
    query = f'SELECT last("{field}") AS "latest" FROM "{measurement}" {_where()}'
    colours = {"running": "green", "degraded": "orange"}
    mapping = {"type": "value", "options": {state: {"color": colour} for state, colour in colours.items()}}
    defaults = {"unit": unit, "color": {"mode": "fixed", "fixedColor": "text"}}
    return _panel(
        "stat",
        title,
        (width, 4),
        [_target(query, "table")],
        fieldConfig={"defaults": defaults | {"mappings": [mapping] * (field == "state")}, "overrides": []},
        options={"graphMode": "none", "reduceOptions": {"calcs": ["lastNotNull"], "fields": "/^latest$/"}},
    )


def last_heard(width: int = 4) -> Json:
    """Beside the newest values, so that those of a dead agent do not pass for current."""
    panel = latest("Last heard", "health", "uptime_seconds", "dateTimeFromNow", width)
    panel["options"]["reduceOptions"]["fields"] = "/^Time$/"
    return panel


def table(
    title: str,
    measurement: str,
    fields: str,
    by: str = "",
    where: str = "",
    width: int = GRID_COLUMNS,
    height: int = 8,
) -> Json:
    """With `by`, the newest point for each value of that tag; else the 100 newest points."""
    first, *others = (f'"{field}"' for field in fields.split())
    columns = ", ".join([f"last({first}) AS {first}" if by else first, *others])
    ending = f'GROUP BY "{by}"' if by else "ORDER BY time DESC LIMIT 100"
    query = f'SELECT {columns} FROM "{measurement}" {_where(where)} {ending}'
    overrides = [_override("Time", {"displayName": "last heard", "unit": "dateTimeFromNow"})] if by else []
    if by == "site":
        url = "/d/microgrid-overview?var-site=${__value.raw:percentencode}"
        overrides.append(_override("site", {"links": [{"title": "Overview", "url": url}]}))
    config = {"defaults": {"custom": {"filterable": True}}, "overrides": overrides}
    return _panel("table", title, (width, height), [_target(query, "table")], fieldConfig=config)


def _override(name: str, properties: Json) -> Json:
    return {
        "matcher": {"id": "byName", "options": name},
        "properties": [{"id": key, "value": value} for key, value in properties.items()],
    }


def variable(name: str, query: str, *, several: bool = False) -> Json:
    found = {"type": "query", "name": name, "datasource": DATASOURCE, "query": query, "refresh": 1, "sort": 1}
    everything = {"multi": True, "includeAll": True, "current": {"text": "All", "value": "$__all"}}
    return found | (everything | {"allValue": ".*"} if several else {})


def dashboard(
    name: str,
    title: str,
    variables: list[Json],
    panels: list[Json],
    span: tuple[str, str] = ("now-24h", "now"),
) -> Json:
    """Panels fill each row from the left."""
    left = top = bottom = 0
    for number, panel in enumerate(panels, start=1):
        place = panel["gridPos"]
        if left + place["w"] > GRID_COLUMNS:
            left, top = 0, bottom
        panel["id"], place["x"], place["y"] = number, left, top
        left, bottom = left + place["w"], max(bottom, top + place["h"])
    return {
        "uid": f"microgrid-{name}",
        "title": title,
        "tags": ["microgrid"],
        "schemaVersion": 39,
        "graphTooltip": 1,
        "refresh": "1m",
        "time": {"from": span[0], "to": span[1]},
        "links": [{"type": "dashboards", "title": "Microgrid", "tags": ["microgrid"], "includeVars": True}],
        "templating": {"list": variables},
        "panels": panels,
    }


def rule(
    name: str,
    title: str,
    query: str,
    fires: tuple[str, float],
    summary: str,
    *,
    over_s: int = 300,
    lasting: str = "5m",
    severity: str = "warning",
    without_data: str = "OK",
) -> Json:
    """Fires for each series of `query` whose last value is `gt` or `lt` the number in `fires`."""

    def step(ref: str, source: str, model: Json, from_s: int = 0) -> Json:
        return {
            "refId": ref,
            "datasourceUid": source,
            "relativeTimeRange": {"from": from_s, "to": 0},
            "model": {"refId": ref, **model},
        }

    reduce = {"type": "reduce", "expression": "A", "reducer": "last", "settings": {"mode": "dropNN"}}
    conditions = [{"evaluator": {"type": fires[0], "params": [fires[1]]}}]
    return {
        "uid": f"microgrid-{name}",
        "title": title,
        "condition": "C",
        "data": [
            step("A", DATASOURCE["uid"], _target(query, "time_series"), over_s),
            step("B", "__expr__", reduce),
            step("C", "__expr__", {"type": "threshold", "expression": "B", "conditions": conditions}),
        ],
        "for": lasting,
        "noDataState": without_data,
        "execErrState": "Error",
        "labels": {"severity": severity},
        "annotations": {"summary": "{{ $labels.site }}: " + summary},
    }
