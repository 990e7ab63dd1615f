"""Draws docs/images/share.svg: the page's phasor diagram of one share on the simulated substation.

Run it from the repository's root: uv run python scripts/draw_share.py
"""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

from harmd import web
from harmd.commands.replay.files import replay_files
from harmd.config import load_settings
from harmd.report.archive import Archive
from harmd.report.rendering import STYLE_FILE, environment
from harmd.simulator.export import site_toml, write_frames
from harmd.simulator.simulation import Simulation
from harmd.store.database import STORE_FILE
from harmd.web.why import explain

PICTURE = Path("docs/images/share.svg")
WEB = Path(web.__file__).parent
SECONDS = 3600  # by then load steps have measured the impedances


def main() -> None:
    simulation = Simulation()
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "site.toml").write_text(site_toml(simulation.substation))
        write_frames(folder / "frames.csv", simulation.frames(SECONDS))
        settings = load_settings(folder / "site.toml")
        replay_files([folder / "frames.csv"], settings, folder / "out")
        with Archive(folder / "out" / STORE_FILE) as archive:
            why = explain(archive, settings.buses[0], {"why": "stadium", "order": "5"})
    source = '{% import "phasors.html" as phasors %}{{ phasors.drawing(why.diagram, why.bus, why.colours) }}'
    drawing = environment(WEB / "templates").from_string(source).render(why=why).strip()
    colours = re.findall(r"(?m)^(?::root|\.party-\w+) \{[^}]*\}", STYLE_FILE.read_text())
    style = "\n".join(
        ["svg { font-family: sans-serif; }", *colours, (WEB / "static/phasors.css").read_text()]
    )
    backing = f'<style>\n{style}</style>\n<rect width="100%" height="100%" fill="#fff"/>\n'
    opening, rest = drawing.split(">\n", 1)
    PICTURE.write_text(f'{opening} width="560">\n{backing}{rest}\n')


if __name__ == "__main__":
    main()
