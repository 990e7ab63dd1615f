"""The first page claims what the figures allow, and the report names its sender, its data and its command."""

import base64
import hashlib
import re
import shlex
import shutil
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from playwright.async_api import async_playwright
from typer.testing import CliRunner

from harmd.cli import app
from harmd.commands.replay.inputs import as_flags, origin_of
from harmd.config import Settings, load_settings
from harmd.config.angles import AngleConvention
from harmd.config.letterhead import LARGEST_LOGO_BYTES, ReportSettings
from harmd.config.meters import Hookup
from harmd.core.errors import InputError
from harmd.core.results import Alert, Compliance, Results
from harmd.core.site import Accuracy, Bus, Party, Thresholds, Tuning
from harmd.report import compliance, document
from harmd.report.archive import Archive
from harmd.report.setting_names import NAMES
from harmd.simulator.export import site_toml, write_frames
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM
from harmd.store.database import Checkpoint
from harmd.store.provenance import record_settings
from harmd.store.readings import ReadingsFolder
from tests.web import crowd
from tests.web.rows import AWKWARD, NOON, bus, closed, row, shares, words

PIXEL = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="
)
PASSED = Compliance(
    NOON, "pcc", "", "EN 50160", "voltage", "L1", "5", "weekly_p95", 2.6, 6.0, "pass", NOON - 604800, 100.0,
    "sourced", "",
)  # fmt: skip
FAILED = PASSED._replace(order="7", value=7.0, verdict="fail")
OPEN = PASSED._replace(
    statistic="daily_p99", verdict="insufficient", note="too little data", coverage_pct=0.5952381
)


def first_page(html):
    return words(html[html.index("<article") : html.index("</article>")])


def commands(html):
    return [shlex.split(words(code)) for code in re.findall(r'<code class="command">(.*?)</code>', html)]


def checksum(html):
    return re.search(r"SHA-256 of [\w ]+: (\w{64})", first_page(html))[1]


def rendered(store, verdicts, customer=None, sender=None):
    with Archive(store.path) as archive:
        period, zone = archive.stored_period("pcc"), ZoneInfo("UTC")
        part = document.gather(archive, "pcc", period, zone, customer, None, compliance.lines(verdicts))
        return document.render([part], zone, sender=sender)


@pytest.fixture
def site(store):
    record_settings(store, Settings(bus=[bus()]))


@pytest.mark.parametrize(
    ("rows", "said", "unsaid"),
    [
        (
            [row("stadium", 61), row("utility", 39)],
            "Most of the 5th harmonic comes from stadium.",
            "too close",
        ),
        ([row("stadium", 52), row("utility", 30), row("works", 18)], "The largest part of", "Most of"),
        ([row("stadium", 52), row("works", 48)], "it may be stadium or works.", "what-if"),
        (
            [row("stadium", 70), row("works", 66), row("utility", -36)],
            "it may be stadium or works",
            "Most of",
        ),
        ([row("stadium", 61, status="assumed"), row("works", 39)], "stadium, on assumed values", "too close"),
        ([row("stadium", 45), row("utility", 20), row("works", None)], "shares are unknown", "what-if"),
        ([row("utility", 80), row("stadium", 20)], "in the supply network", "what-if"),
        ([row("unmetered", 80), row("stadium", 20)], "Meter the rest of the bus", "what-if"),
        ([row("stadium", 80, basis="magnitudes"), row("works", 20)], "less emission from stadium", "what-if"),
        ([row("stadium", None)], "does not say who causes the distortion", "comes from"),
    ],
)
def test_it_claims_no_more_than_the_intervals_allow(store, site, report, rows, said, unsaid):
    store.write(closed(rows))
    page = first_page(report())
    assert said in page and unsaid not in page


def test_shares_of_a_part_of_the_period_are_not_given_as_those_of_the_whole(store, site, report):
    for n in (0, 5):
        store.write(closed(shares(time=NOON + 600 * n)))
    page = first_page(report())
    assert "In the part of the period that has shares, most of" in page and "cover 33 %" in page
    assert "No share has been checked on a real substation" in page


@pytest.mark.parametrize(
    ("verdicts", "said"),
    [
        ([], "Not assessed."),
        ([PASSED], "No. Every check passed"),
        ([OPEN], "That cannot be said. No check has a verdict: too little data."),
        ([PASSED, OPEN], "None was found broken. Checks passed: 1 of 2."),
        (
            [OPEN._replace(note="too little data; its meter had a wiring fault for 2 days")],
            "verdict: wiring fault",
        ),
        ([OPEN._replace(note="no agreed_power_mva, so no limit")], "verdict: no limit set"),
        ([OPEN._replace(note="a total cannot pass without order 5")], "verdict: orders missing"),
        ([FAILED], "Yes. The bus voltage, under EN 50160: order 7 is 7 %"),
        ([FAILED], "main source of the 7th harmonic in the supply network"),
        ([FAILED._replace(table_status="unchecked")], "It seems so."),
        (
            [FAILED._replace(party="works", quantity="current")],
            "works within the limits, above all its 7th harmonic",
        ),
    ],
)
def test_it_says_whether_a_limit_is_broken(store, site, verdicts, said):
    store.write(closed(shares()))
    assert said in first_page(rendered(store, verdicts))


def test_a_week_is_not_asked_for_when_there_is_one(store, site):
    store.write(closed(shares()))
    assert "Record a whole week" in rendered(store, [OPEN])
    assert "Record a whole week" not in rendered(store, [PASSED, OPEN])


def test_a_customer_learns_nothing_of_anothers_breach_or_resonance(store, site):
    store.write(closed(shares()))
    store.write(Results(alerts=[Alert(NOON - 60, "pcc", "works", "resonance", "7", "raised", "")]))
    verdicts = [PASSED, FAILED._replace(party="works", quantity="current")]
    assert "resonance" in first_page(rendered(store, verdicts))
    copy = rendered(store, verdicts, "stadium")
    assert "No. Every check passed" in first_page(copy) and "resonance" not in first_page(copy)
    assert "works" not in words(copy).replace("that works", "")


def test_no_raw_key_or_stored_word_is_shown(store):
    crowd.fill(store)
    text = words(rendered(store, [OPEN._replace(note="IL 80 A from demand_a; too little data")]))
    assert re.findall(r"\b[a-z]+_[a-z_]+\b|insufficient", text) == []
    assert "6.00 1 hour too little data" in text
    models = (Bus, Party, Accuracy, Hookup, AngleConvention, Tuning, Thresholds)
    assert {key for model in models for key in model.model_fields if "_" in key} <= NAMES.keys()


def test_the_sender_and_a_party_stay_text(store, tmp_path):
    (tmp_path / "logo.png").write_bytes(PIXEL)
    record_settings(store, crowd.settings())
    store.write(closed(shares(AWKWARD)))
    sender = ReportSettings(
        author=AWKWARD, organisation=AWKWARD, reference=AWKWARD, logo=tmp_path / "logo.png"
    )
    html = rendered(store, [], sender=sender)
    page = first_page(html)
    assert all(said in page for said in (f"{AWKWARD} · Report", f"By {AWKWARD}", f"Reference {AWKWARD}"))
    assert f"comes from {AWKWARD}." in page and "<b>A&" not in html
    assert f"{AWKWARD}=0.5" in commands(html)[0]
    assert f'src="data:image/png;base64,{base64.b64encode(PIXEL).decode()}"' in html


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "no such file"), (b"<svg/>", "not a PNG or JPEG"), (PIXEL + bytes(LARGEST_LOGO_BYTES), "500 kB")],
    ids=["absent", "svg", "large"],
)
def test_a_logo_that_will_not_do_stops_a_report_and_nothing_else(
    store, site, report, tmp_path, content, message
):
    store.write(closed(shares()))
    (tmp_path / "site.toml").write_text(site_toml(STADIUM) + '[report]\nlogo = "logo.png"\n')
    if content:
        (tmp_path / "logo.png").write_bytes(content)
    settings = load_settings(tmp_path / "site.toml")
    with pytest.raises(InputError, match=message):
        report(settings=settings)


def test_a_daemons_checksum_is_of_the_periods_rows(store, site, report):
    store.write(closed(shares()))
    assert "were not recorded with these results" in report()
    store.write(Results(), {"pcc": Checkpoint(None, b"state")})
    html = report()
    assert "SHA-256 of the stored rows" in first_page(html)
    assert shlex.join(commands(html)[1]) == (
        "harmd restate --config site.toml --out again --bus pcc "
        "--from 2026-03-02T11:50:00Z --to 2026-03-02T12:00:00Z"
    )
    store.write(closed(shares(time=NOON + 600)))
    assert checksum(report(end="2026-03-02T12:00")) == checksum(html) != checksum(report())
    with store.transaction() as db:
        db.execute("UPDATE contribution SET share_pct = 61.001 WHERE share_pct = 61")
    assert checksum(report(end="2026-03-02T12:00")) != checksum(html)


def test_both_halves_of_a_record_are_summed_and_flags_are_repeated(tmp_path):
    for name in ("a.cfg", "a.DAT"):
        (tmp_path / name).write_text(name)
    flags = as_flags({"incomer": ("a", "b"), "nominal_kv": 0.4, "wiring": None, "waveforms": True})
    origin = origin_of([Path("-a.cfg")], [tmp_path / "a.cfg"], flags)
    assert [file.sha256 for file in origin.files] == [
        hashlib.sha256(n).hexdigest() for n in (b"a.cfg", b"a.DAT")
    ]
    assert " ".join(origin.arguments) == "./-a.cfg --incomer a --incomer b --nominal-kv 0.4 --waveforms"


def run(command):
    result = CliRunner().invoke(app, command[1:])
    assert result.exit_code == 0, result.output


@pytest.mark.slow
def test_a_replays_commands_run_and_give_the_same_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [Path(f"{frames.meter}'s $x.csv") for frames in Simulation().frames(3)]
    for path, frames in zip(files, Simulation().frames(1800), strict=True):
        write_frames(path, [frames])
    Path("my site.toml").write_text(site_toml(STADIUM))
    run(["harmd", "replay", *map(str, files), "--config", "my site.toml", "--hindsight"])
    html = Path("out/report.html").read_text()
    sums = sorted(hashlib.sha256(path.read_bytes()).hexdigest() + "\n" for path in files)
    assert checksum(html) == hashlib.sha256("".join(sums).encode()).hexdigest()

    what_if, replay, report = commands(html)
    run(replay)
    run(report)
    assert "--hindsight" in replay
    assert (
        first_page(Path("report.html").read_text()).partition("UTC Most")[2]
        == first_page(html).partition("UTC Most")[2]
        != ""
    )

    run([*report, "--customer", "stadium"])
    copy = Path("report.html").read_text()
    assert checksum(copy) == checksum(html) and "factory" in html and "factory" not in copy
    monkeypatch.chdir("out")
    run(what_if)


@pytest.mark.slow
def test_a_daemons_commands_run(store, site, report, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.toml").write_text(f'state_dir = "."\n{site_toml(STADIUM)}')
    kept = ReadingsFolder(tmp_path, "pcc")
    kept.append(Simulation(start=NOON - 600).frames(660))
    kept.close()
    store.write(closed(shares()), {"pcc": Checkpoint(None, b"state")})
    *_, restate, again = commands(report())
    run(restate)
    run(again)
    html = Path("report.html").read_text()
    assert "factory" in first_page(html) and commands(html)[-2:] == [restate, again]


async def printed_pages(path):
    async with async_playwright() as playwright:
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = await playwright.chromium.launch(executable_path=chromium, timeout=120_000)
        page = await browser.new_page()
        await page.goto(path.as_uri())
        # Each part begins a sheet, so what is left of the report has as many as it had in the whole.
        counts = []
        for rest in (".appendix, .appendix ~ *, footer", ".first-page ~ *"):
            await page.add_style_tag(content=f"{rest} {{ display: none !important }}")
            counts.append(len(re.findall(rb"/Type\s*/Page\b", await page.pdf(prefer_css_page_size=True))))
        await browser.close()
    return counts


@pytest.mark.slow
async def test_a_crowded_week_has_one_first_page_and_at_most_eight_before_the_appendix(store, tmp_path):
    crowd.fill(store, windows=1008)
    (tmp_path / "logo.png").write_bytes(PIXEL)
    sender = ReportSettings(
        author=AWKWARD, organisation="Networks", reference="1", logo=tmp_path / "logo.png"
    )
    verdicts = [
        FAILED._replace(
            party=party, quantity="current" if party else "voltage", statistic=name, note="a note " * 30
        )
        for party in ("", *crowd.CUSTOMERS)
        for name in ("weekly_p95", "weekly_p99", "daily_p99")
    ]
    html = rendered(store, verdicts, sender=sender)
    assert html.count("Current of <bdi>") == document.MOST_JUDGED + len(crowd.CUSTOMERS)
    (tmp_path / "week.html").write_text(html)
    before_appendix, first = await printed_pages(tmp_path / "week.html")
    assert first == 1 and 3 <= before_appendix <= 8
