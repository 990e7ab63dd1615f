"""What `harmd simulate --write-readings` does: a recording to try `harmd replay` on."""

import filecmp
import tempfile
from pathlib import Path

from harmd.config.simulator import ServingOptions
from harmd.errors import InputError
from harmd.simulator.export import site_toml, write_config, write_frames
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.stadium import STADIUM

DEFAULT_S = 3600.0  # enough load steps to measure the supply
LONGEST_S = 86400.0  # the readings are sorted in memory


def record(options: ServingOptions, path: Path) -> None:
    """Writes the readings, and the bus if that is asked for. No other recording is ever replaced."""
    duration_s = options.duration or DEFAULT_S
    if not STADIUM.period_s <= duration_s <= LONGEST_S:
        raise InputError(
            f"--duration {duration_s:g}: a file holds from {STADIUM.period_s:g} to {LONGEST_S:g} seconds."
        )
    if options.broker:
        raise InputError("--write-readings serves and publishes nothing. Leave out the --mqtt options.")
    if options.write_config and options.write_config.resolve() == path.resolve():
        raise InputError(f"{path}: the readings and the configuration each need a name of their own.")
    simulation = Simulation(STADIUM, options.seed, options.start.timestamp() if options.start else START)
    try:
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            new = Path(folder) / "readings.csv"
            write_frames(new, simulation.frames(duration_s))
            if path.exists() and not filecmp.cmp(new, path, shallow=False):
                raise InputError(f"{path}: that name is taken. Remove the file, or choose another name.")
            if options.write_config:
                write_config(options.write_config, site_toml(STADIUM))
            new.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Choose another place.") from None
