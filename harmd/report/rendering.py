"""Templates and their filters. Jinja2 escapes every value, and no template marks one as safe."""

import re
from datetime import datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path

import jinja2
from jinja2.runtime import Context
from markupsafe import Markup

from harmd.clock import iso
from harmd.core import wording
from harmd.quality.limits.breaches import verdict_title
from harmd.report.findings import alert_title, between, interval, order_title
from harmd.report.sections import Filled, Scope

TEMPLATES = Path(__file__).with_name("templates")
STYLE_FILE = TEMPLATES / "harmd.css"


@cache
def environment(*folders: Path) -> jinja2.Environment:
    """Templates from `folders`, then the shared ones. Whatever shows a time is rendered with a `zone`."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader([*folders, TEMPLATES]),
        autoescape=jinja2.select_autoescape(disabled_extensions=("css",), default=True),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    templates.globals.update(version=version("harmd"), section_body=_section_body)
    templates.filters.update(
        share=wording.share,
        level=wording.level,
        interval=interval,
        between=between,
        verdict_title=verdict_title,
        step_reason=wording.step_reason,
        order_title=order_title,
        alert_title=alert_title,
        digits=wording.digits,
        duration=wording.duration,
        counted=wording.counted,
        grouped="{:,}".format,
        unbroken=_unbroken,
        iso=iso,
        local=_local,
    )
    return templates


@jinja2.pass_environment
def _section_body(templates: jinja2.Environment, section: Filled, scope: Scope) -> Markup:
    template = templates.get_template(f"sections/{section.name}.html")
    return Markup(template.render(section.variables, scope=scope, colours=scope.colours, zone=scope.zone))


def _unbroken(sentence: str) -> Markup:
    """Keeps each figure on one line with its percent sign."""
    pieces = enumerate(re.split(r"(-?[\d.]+ %)", sentence))
    return Markup().join(
        Markup('<span class="whole">{}</span>').format(text) if n % 2 else text for n, text in pieces
    )


@jinja2.pass_context
def _local(context: Context, seconds: float, clock: str = "%H:%M") -> str:
    """With the zone's abbreviation, as an hour occurs twice when the clocks go back."""
    return f"{datetime.fromtimestamp(seconds, context['zone']):%Y-%m-%d {clock} %Z}"
