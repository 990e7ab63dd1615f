"""The parts from which `build.py` makes dashboards, as Grafana's JSON."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

Json = dict[str, Any]

DATASOURCE = {"type": "influxdb", "uid": "harmd"}
GRID_WIDTH = 24
# A window and the wait for a late meter, with some to spare. Older rows are not shown as the present.
RECENT = "20m"

COLOURS = {"measured": "blue", "assumed": "orange", "unknown": "text"}
COLOURS |= {"raised": "red", "cleared": "green", "degraded": "red", "ok": "green"}
COLOURS |= {"fail": "red", "pass": "green", "insufficient": "orange", "unchecked": "orange"}
DASHED = {"custom.lineStyle": {"fill": "dash", "dash": [6, 6]}}


def chosen(*tags: str) -> str:
    """Matches each tag to its variable. Only the regex format escapes all that a name may hold."""
    return " AND ".join(f'"{tag}" =~ /^${{{tag}:regex}}$/' for tag in tags)


def latest(columns: str, measurement: str, where: str, by: str) -> str:
    """Each series' newest row. last() would give an older number where that row has none."""
    return (
        f'SELECT {columns} FROM "{measurement}" WHERE {where} AND $timeFilter '
        f"GROUP BY {by} ORDER BY time DESC LIMIT 1"
    )


def over_time(value: str, measurement: str, where: str, by: str = "") -> str:
    """A span without rows is a gap in the line."""
    groups = ", ".join(filter(None, ["time($__interval)", by]))
    return f'SELECT {value} FROM "{measurement}" WHERE {where} AND $timeFilter GROUP BY {groups} fill(null)'


def override(matcher: str, match: str, properties: Json) -> Json:
    return {
        "matcher": {"id": matcher, "options": match},
        "properties": [{"id": key, "value": value} for key, value in properties.items()],
    }


def lines(
    title: str,
    about: str,
    queries: Mapping[str, str],
    unit: str,
    *,
    step: str = "10m",
    styles: Sequence[Json] = (),
    **layout: Any,
) -> Json:
    """A time series. `queries` are by legend, where $tag_x is a tag's value. `step` is the data's period."""
    targets = [
        _target(query, "time_series", place) | {"alias": legend}
        for place, (legend, query) in enumerate(queries.items())
    ]
    custom = {"drawStyle": "line", "lineWidth": 2, "fillOpacity": 0, "showPoints": "auto", "axisSoftMin": 0}
    return _panel("timeseries", title, about, targets, **layout) | {
        "interval": step,
        "options": {"legend": _legend(shown=True), "tooltip": {"mode": "multi", "sort": "desc"}},
        "fieldConfig": {"defaults": {"unit": unit, "custom": custom}, "overrides": list(styles)},
    }


def band(top: str, bottom: str) -> list[Json]:
    """Styles that shade the space between two of a panel's series."""
    edge = {"custom.lineWidth": 0, "custom.showPoints": "never"} | colour("gray")
    fill = {"custom.fillBelowTo": bottom, "custom.fillOpacity": 25}
    return [override("byName", top, edge | fill), override("byName", bottom, edge)]


def colour(name: str) -> Json:
    return {"color": {"mode": "fixed", "fixedColor": name}}


def bars(title: str, about: str, query: str, unit: str, *, against: str, **layout: Any) -> Json:
    """One bar from zero, either way, for each value of the tag `against`, coloured by the column `status`."""
    by_order = against == "order"
    return _panel("barchart", title, about, [_target(query, "table")], **layout) | {
        "transformations": [*in_numeric_order(), _order_as("string")] if by_order else [],  # for the axis
        "options": {
            "xField": against,
            "colorByField": "status",
            "orientation": "vertical" if by_order else "horizontal",
            "stacking": "none",
            "showValue": "auto",
            "legend": _legend(shown=False),
            "tooltip": {"mode": "single", "sort": "none"},
        },
        "fieldConfig": {
            "defaults": {"unit": unit, "custom": {"axisSoftMin": 0, "axisSoftMax": 0, "fillOpacity": 80}},
            "overrides": [
                override("byName", "status", _coloured_words()),
                override("byName", against, {"unit": "string"}),  # or order 5 is labelled 5 %
            ],
        },
    }


def table(
    title: str,
    about: str,
    query: str,
    *,
    steps: Sequence[Json] = (),
    styles: Sequence[Json] = (),
    **layout: Any,
) -> Json:
    """Columns take their unit from the end of their name. `steps` are Grafana's transformations."""
    units = {"_pct": "percent", "_v": "volt", "_a": "amp", "_ohm": "ohm", "_s": "s"}
    numbers = [override("byRegexp", f"/{end}$/", {"unit": unit}) for end, unit in units.items()]
    words = _coloured_words() | {"custom.cellOptions": {"type": "color-text"}}
    coloured = override("byRegexp", "/^(status|state|verdict|table_status)$/", words)
    return _panel("table", title, about, [_target(query, "table")], **layout) | {
        "transformations": [*steps, _fixed_columns(query)],
        "options": {"showHeader": True, "cellHeight": "sm"},
        "fieldConfig": {
            "defaults": {"custom": {"filterable": True, "inspect": True}},
            "overrides": [*numbers, coloured, *styles],
        },
    }


def rows_where(column: str, value: str) -> Json:
    condition = {"fieldName": column, "config": {"id": "equal", "options": {"value": value}}}
    return {"id": "filterByValue", "options": {"type": "include", "match": "all", "filters": [condition]}}


def sorted_by(column: str) -> Json:
    """Grafana sorts by one column in a step, and keeps equal rows in the order that they had."""
    return {"id": "sortBy", "options": {"sort": [{"field": column}]}}


def in_numeric_order() -> list[Json]:
    """A tag is text, in which 11 comes before 5."""
    return [_order_as("number"), sorted_by("order")]


def variable(tag: str, measurement: str, *, within: str = "", default: str = "", many: bool = False) -> Json:
    """A choice among a tag's values in the time range. `within` is the variable that narrows them.

    `default` is on offer even before there is data, or Grafana would put an empty choice in its place.
    """
    where = f"{chosen(within)} AND $timeFilter" if within else "$timeFilter"
    choice = {
        "type": "query",
        "name": tag,
        "label": tag.capitalize(),
        "datasource": DATASOURCE,
        "query": f'SHOW TAG VALUES FROM "{measurement}" WITH KEY = "{tag}" WHERE {where}',
        "refresh": 2,  # with the time range, and so at each refresh of the dashboard
        "sort": 7,  # naturally: 5 before 11
        "multi": many,
        "includeAll": many,
        "allowCustomValue": False,
    }
    if many:  # All takes in what is no longer listed, so a dead bus keeps its alerts
        return choice | {"current": {"text": "All", "value": "$__all"}, "allValue": ".*"}
    return choice | ({"current": _option(default), "staticOptions": [_option(default)]} if default else {})


def fixed_variable(name: str, values: Sequence[str], label: str = "") -> Json:
    """A choice that needs no data. The first value is the default."""
    return {
        "type": "custom",
        "name": name,
        "label": label or name.capitalize(),
        "query": ",".join(values),
        "options": [_option(value) for value in values],
        "current": _option(values[0]),
        "allowCustomValue": False,
    }


def alert_marks(state: str) -> Json:
    """Grafana renders a mark's text as HTML, so names go in its tags and the message is left to a table."""
    query = (
        'SELECT "kind", "state", "subject" FROM "alert" '
        f"""WHERE {chosen("bus")} AND "state" = '{state}' AND $timeFilter"""
    )
    name = f"Alerts {state}"
    target = {"refId": "Anno", "name": name, "query": query, "queryType": "tags", "fromAnnotations": True}
    target |= {"rawQuery": True, "textColumn": "kind", "tagsColumn": "state,subject"}
    mark = {"name": name, "datasource": DATASOURCE, "enable": True, "iconColor": COLOURS[state]}
    return mark | {"target": target}


def dashboard(
    uid: str,
    title: str,
    variables: Sequence[Json],
    panels: Sequence[Json],
    marks: Sequence[Json] = (),
    *,
    span: str,
) -> Json:
    """Panels fill the grid from left to right, and then downwards. It opens on the last `span` of time."""
    placed, x, y, bottom = [], 0, 0, 0
    for number, panel in enumerate(panels, 1):
        size = panel["gridPos"]
        if x + size["w"] > GRID_WIDTH:
            x, y = 0, bottom
        placed.append(panel | {"id": number, "gridPos": size | {"x": x, "y": y}})
        x, bottom = x + size["w"], max(bottom, y + size["h"])
    return {
        "uid": uid,
        "title": title,
        "tags": ["harmd"],
        "schemaVersion": 41,
        "editable": False,
        "graphTooltip": 1,  # one crosshair through all panels
        "time": {"from": f"now-{span}", "to": "now"},
        "refresh": "1m",
        "links": [{"type": "dashboards", "title": "harmd", "tags": ["harmd"], "keepTime": True}],
        "templating": {"list": list(variables)},
        "annotations": {"list": list(marks)},
        "panels": placed,
    }


def _panel(
    kind: str, title: str, about: str, targets: list[Json], width: int = 12, each: str = "", now: bool = False
) -> Json:
    """`each` repeats the panel for a variable's values. `now` keeps it to the recent past."""
    panel = {"type": kind, "title": title, "description": about, "datasource": DATASOURCE, "targets": targets}
    repeat = {"repeat": each, "repeatDirection": "h", "maxPerRow": 4} if each else {}
    recent = {"timeFrom": RECENT} if now else {}
    return panel | {"gridPos": {"w": GRID_WIDTH if each else width, "h": 8}} | repeat | recent


def _target(query: str, result_format: str, place: int = 0) -> Json:
    return {
        "refId": chr(ord("A") + place),
        "datasource": DATASOURCE,
        "query": query,
        "rawQuery": True,
        "resultFormat": result_format,
    }


def _legend(shown: bool) -> Json:
    return {"showLegend": shown, "displayMode": "list", "placement": "bottom", "calcs": []}


def _coloured_words() -> Json:
    options: Json = {word: {"color": name, "index": at} for at, (word, name) in enumerate(COLOURS.items())}
    options["insufficient"]["text"] = "no verdict, see note"
    return {"mappings": [{"type": "value", "options": options}]}


def _option(value: str) -> Json:
    return {"text": value, "value": value}


def _order_as(kind: str) -> Json:
    conversion = {"targetField": "order", "destinationType": kind}
    return {"id": "convertFieldType", "options": {"conversions": [conversion]}}


def _fixed_columns(query: str) -> Json:
    """The time, the tags, then the fields. Left alone, Grafana gives the tags in a new order each time."""
    fields, tags = query.partition(" FROM ")[0], query.partition(" GROUP BY ")[2]
    names = ["Time", *re.findall(r'"(\w+)"', tags + fields)]
    return {"id": "organize", "options": {"indexByName": {name: at for at, name in enumerate(names)}}}
