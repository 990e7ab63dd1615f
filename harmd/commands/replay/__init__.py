"""`harmd replay`: says who causes what in recordings.

For a large recording the engine gets a second process. That is started before the numerics are loaded, so
that both processes load them at once, which is why `files.py` is imported late.
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from harmd.commands.replay.engine_process import EngineProcess, gains_by_two_cores
from harmd.heap import collect_seldom, loading_for_good


def run_replay(
    paths: Sequence[Path],
    config: Path | None,
    out: Path,
    flags: Mapping[str, Any],
    hindsight: bool = False,
    given: Mapping[str, Any] | None = None,
) -> None:
    """`flags` are the fields of ReadOptions. Those of Given stand in for a `config`."""
    collect_seldom()
    with EngineProcess() if gains_by_two_cores(paths) else nullcontext() as apart:
        with loading_for_good():
            from harmd.commands.replay.files import replay_files
            from harmd.commands.replay.without_settings import replay_without_settings
            from harmd.config import load_settings
            from harmd.config.inference import Given
            from harmd.logs import configure_logs
            from harmd.sources.files import ReadOptions

        if config is None:
            replay_without_settings(paths, Given(**given or {}), out, ReadOptions(**flags), apart, hindsight)
            return
        settings = load_settings(config)
        configure_logs(settings.log.level, settings.log.format)
        site_flags = ("--config", str(config))
        replay_files(paths, settings, out, ReadOptions(**flags), apart, hindsight, site_flags=site_flags)
