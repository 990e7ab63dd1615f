"""Holds the README, docs/ and the example configurations to the code."""

import os
import re
import runpy
import shlex
import subprocess
import sys
import textwrap
import tomllib
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import get_args

import pytest
import typer
from pydantic import BaseModel

from harmd.cli import app
from harmd.config import Settings, load_settings
from harmd.config.standards import load_standard
from harmd.quality.limits.standard import Standard
from harmd.sources.build import build_sources
from harmd.sources.files.context import MapFile, load_mapping
from harmd.sources.modbus.profile import Profile, load_profile
from harmd.store.schema import PUBLISHED
from tests.servers import fetch, free_port

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
GUIDES = [ROOT / f"docs/{name}.md" for name in ("study-a-file", "plan-a-remedy", "watch-a-substation")]
PAGES = {path: path.read_text(encoding="utf-8") for path in [README, *sorted(ROOT.glob("docs/*.md"))]}
MANUAL = "\n".join(PAGES.values())
COMMANDS = typer.main.get_command(app).commands
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.S | re.M)
SHOWN = re.compile(r"(?:^ *|`)(?:\w+=\S+ )*harmd ([a-z][a-z-]+)\b([^`#\n]*)", re.M)

NOT_RUN = {". .venv/bin/activate"}  # the tests already run in it
SHORTER = {"init": ["--seconds", "7"], "check": ["--seconds", "7"], "simulate": ["--duration", "1200"]}
EXPORT = "Time,U1 H1 [V],U1 H5 [V],U2 H1 [V],U2 H5 [V],U3 H1 [V],U3 H5 [V]\n" + "".join(
    f"2026-03-02 06:{minute}0:00,230,4.6,230,4.6,230,4.6\n" for minute in range(6)
)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return [textwrap.dedent(text) for kind, text in FENCED.findall(PAGES[page]) if kind == language]


def shell_lines(page):
    return [line.partition(" #")[0].strip() for block in blocks(page, "sh") for line in block.splitlines()]


@contextmanager
def started(arguments, folder, web_port):
    """A command that the reader would leave running, and then stop."""
    environment = os.environ | {"HARMD_WEB__PORT": str(web_port), "PYTHONUNBUFFERED": "1"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(
        [sys.executable, "-m", "harmd", *arguments], cwd=folder, env=environment, **pipes
    ) as process:
        try:
            yield process
        finally:
            process.terminate()
            rest = process.communicate()[0]
    assert process.returncode == 0, rest


def wait_for(process, words):
    seen = ""
    while words not in seen:
        line = process.stdout.readline()
        assert line, seen
        seen += line


@pytest.mark.slow
def test_the_guides_commands_work_in_the_order_given(tmp_path):
    """Only ports and durations are changed. `scripts/demo` is taken as already installed."""
    (tmp_path / "export.csv").write_text(EXPORT)
    lines = dict.fromkeys(line for page in (README, *GUIDES) for line in shell_lines(page))
    printed, web_port, modbus_port = "", free_port(), free_port()
    with ExitStack() as running:
        for line in (line for line in lines if line not in NOT_RUN):
            program, *arguments = shlex.split(line.replace(":5020", f":{modbus_port}"))
            if line == "scripts/demo":
                assert 'exec harmd demo "$@"' in (ROOT / line).read_text()
                with started(["demo", "--port", "0"], tmp_path, web_port) as demo:
                    wait_for(demo, "The page is at http://127.0.0.1:")
            elif line.startswith("harmd simulate") and "--write-readings" not in line:
                serving = started([*arguments, "--port", str(modbus_port)], tmp_path, web_port)
                wait_for(running.enter_context(serving), "serving")
            elif line.startswith("harmd run"):
                wait_for(running.enter_context(started(arguments, tmp_path, web_port)), "started")
                assert b"pcc" in fetch(f"http://127.0.0.1:{web_port}/")
            else:
                assert program == "harmd", f"Run {line!r} here, or add it to NOT_RUN."
                arguments += SHORTER.get(arguments[0], [])
                with started(arguments, tmp_path, web_port) as command:
                    printed += command.stdout.read()
                    assert command.wait() == 0, printed
    assert re.search(r"THD .* stadium .* measured", printed)
    assert "resonance at order" in printed
    assert "gives no current" in printed
    assert "Shares with angles will be possible" in printed
    for name in ("out/report.html", "stadium.html", "what-if-sizing.csv", "pcc.dss", "export-readings.csv"):
        assert (tmp_path / name).stat().st_size


@each_page
def test_every_command_shown_has_options_that_exist(page):
    for name, rest in SHOWN.findall(PAGES[page]):
        if flags := set(re.findall(r"(?<= )--[a-z-]+", rest)) - {"--help"}:
            assert flags <= {flag for option in COMMANDS[name].params for flag in option.opts}, rest


def test_the_reference_is_current():
    pages = runpy.run_path(str(ROOT / "scripts/reference.py"))["pages"]()
    assert {page.name for page in pages} == {"commands.md", "configuration.md", "formats.md"}
    outdated = [page.name for page, text in pages.items() if PAGES[page] != text]
    assert outdated == [], "Run: python scripts/reference.py"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_and_option_is_documented(name):
    section = PAGES[ROOT / "docs/commands.md"].partition(f"## `harmd {name}`")[2].partition("\n## ")[0]
    flags = {flag for option in COMMANDS[name].params for flag in option.opts if flag.startswith("--")}
    assert flags - set(re.findall(r"--[a-z-]+", section)) == set()


@pytest.mark.parametrize("name", COMMANDS)
def test_the_list_of_commands_cuts_no_summary_short(name):
    assert not COMMANDS[name].get_short_help_str(limit=60).endswith("...")


def fields_within(*roots):
    """Each field of these models and of those that they hold, with its key in a file."""
    waiting, seen = list(roots), []
    while waiting:
        kind = waiting.pop()
        if isinstance(kind, type) and issubclass(kind, BaseModel) and kind not in seen:
            seen.append(kind)
            waiting += [field.annotation for field in kind.model_fields.values()]
        waiting += get_args(kind)
    return [(field.alias or name, field) for model in seen for name, field in model.model_fields.items()]


def words_in_code():
    spans = [*re.findall(r"`([^`\n]+)`", MANUAL), *(text for _, text in FENCED.findall(MANUAL))]
    return set(re.findall(r"\w+", " ".join(spans)))


def test_every_setting_is_documented():
    keys = {key for key, _ in fields_within(Settings, Profile, Standard, MapFile)}
    assert {"nominal_kv", "torn_pct", "stride", "from_ratio"} <= keys
    assert keys - words_in_code() == set()


def test_every_numeric_default_stands_beside_its_key():
    rows = [line.split("|")[1:-1] for line in MANUAL.splitlines() if line.startswith("|")]
    wrong = []
    for key, field in fields_within(Settings):
        cells = [" ".join(row[1:3]) for row in rows if re.search(rf"[`.-]{key}`", row[0])]
        if type(field.default) in (int, float) and key != "port":  # the page's is in its example
            stated = {float(number) for cell in cells for number in re.findall(r"\d+(?:\.\d+)?", cell)}
            wrong += [] if field.default in stated else [(key, field.default)]
    assert wrong == []


def test_every_published_column_is_documented():
    names = {name for table in PUBLISHED for name in (table.name, *table.columns)}
    assert names - words_in_code() == set()


@pytest.mark.parametrize(
    "path",
    sorted([*ROOT.glob("config/*.toml"), *ROOT.glob("deploy/**/*.toml")]),
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_every_example_configuration_loads(path, monkeypatch):
    monkeypatch.setenv("HARMD_WEB__TOKEN", "a-token-of-some-length")
    settings = load_settings(path)
    assert settings.buses
    if any(meter.source for meter in settings.meters):
        assert build_sources(settings, passing=True)


def as_a_site(text, folder):
    """Gives a fragment of site.toml the bus that it presumes."""
    data = tomllib.loads(text)
    if not isinstance(data.get("bus"), list):
        head = '[[bus]]\nname = "pcc"\nnominal_kv = 11\n'
        for meter in data.get("meter", [{"name": "incomer"}]):
            head += f'[[bus.party]]\nname = "{meter["name"]}"\nrole = "customer"\nmeter = "{meter["name"]}"\n'
        text = head + text if text.startswith("[") else text + head
    (folder / "contract.toml").write_text(blocks(ROOT / "docs/limits.md", "toml")[-1])
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(text, id=f"{page.name}-{number}")
        for page in PAGES
        for number, text in enumerate(blocks(page, "toml"), 1)
    ],
)
def test_every_toml_example_loads(text, tmp_path):
    path, data = tmp_path / "example.toml", tomllib.loads(text)
    path.write_text(text)
    if "address_base" in data:
        assert load_profile(path).v_rms
    elif "voltage" in data:
        assert load_standard(str(path)).name == data["name"]
    elif "column" in data:
        assert [entry.name for entry in load_mapping(path).columns] == [c["name"] for c in data["column"]]
    else:
        assert load_settings(as_a_site(text, tmp_path)).buses


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", PAGES[page]), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", FENCED.sub("", PAGES[page]))
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in targets]


@each_page
def test_links_and_anchors_resolve(page):
    broken = [(to, at) for to, at in links(page) if not to.exists() or (at and at not in anchors(to))]
    assert broken == []


@each_page
def test_the_files_and_benchmarks_that_are_named_exist(page):
    paths = re.findall(r"(?<![\w/.])(?:harmd|tests|benchmarks|scripts)/[\w/*-]+\.py\b", PAGES[page])
    paths += [f"benchmarks/{name}*" for name in re.findall(r"-m benchmarks\.(\w+)", PAGES[page])]
    assert [path for path in paths if not any(ROOT.glob(path))] == []


def test_benchmark_and_test_commands_keep_to_their_pages():
    showing = {
        page.name for page, text in PAGES.items() if re.search(r"-m benchmarks|pytest|scripts/test", text)
    }
    assert showing <= {"README.md", "accuracy.md", "performance.md", "architecture.md"}


def test_every_picture_is_shown():
    assert set(ROOT.glob("docs/images/*")) - {to for page in PAGES for to, _ in links(page)} == set()


def test_the_readme_links_to_every_page():
    assert set(PAGES) - {README} - {to for to, _ in links(README)} == set()


def test_the_readme_has_the_accuracy_that_was_measured():
    mean = re.search(r"^\| \*\*Mean\*\* \| ([\d.]+) \|", PAGES[ROOT / "docs/accuracy.md"], re.M)[1]
    assert f"**{mean} points**" in PAGES[README]
