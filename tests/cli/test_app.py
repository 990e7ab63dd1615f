import json
import subprocess
import sys
from importlib.metadata import version


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def test_help_loads_no_numerics():
    done = python("-X", "importtime", "-m", "harmd", "--help")
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "replay" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"numpy", "pyarrow", "scipy", "pydantic"}


def test_the_daemon_loads_no_syntax_highlighter(tmp_path):
    done = python("-X", "importtime", "-m", "harmd", "run", "--config", str(tmp_path / "absent.toml"))
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "cannot be read" in done.stderr
    assert "structlog.dev" in loaded
    assert "pygments" not in loaded


def test_version():
    assert python("-m", "harmd", "--version").stdout == f"harmd {version('harmd')}\n"


def test_a_json_log_has_one_object_to_a_line_and_no_library_chatter():
    script = (
        "import logging, structlog; from harmd.logs import configure_logs; configure_logs('debug', 'json');"
        "structlog.get_logger().debug('ours', meter='a\\nb');"
        "logging.getLogger('lib').debug('password'); logging.getLogger('lib').warning('theirs')"
    )
    ours, theirs = map(json.loads, python("-c", script).stderr.splitlines())
    assert (ours["event"], ours["meter"], ours["level"]) == ("ours", "a\nb", "debug")
    assert (theirs["event"], theirs["logger"]) == ("theirs", "lib")
