"""The wheel, installed far from the checkout with none of the development dependencies."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    uv = shutil.which("uv") or shutil.which("uv", path=ROOT / ".tools/bin")
    assert uv, "The wheel is built with uv, which scripts/test installs."
    run(uv, "build", "--wheel", "--out-dir", folder, cwd=ROOT)
    run(uv, "export", "--frozen", "--no-emit-project", "--no-hashes", "-o", folder / "locked.txt", cwd=ROOT)
    run(uv, "venv", "--python", sys.executable, "env", cwd=folder)
    run(uv, "pip", "install", "--python", "env", "-c", "locked.txt", *folder.glob("*.whl"), cwd=folder)
    return folder / "env/bin/harmd"


def test_replay(installed, recorded, tmp_path):
    printed = run(
        installed, "replay", recorded / "frames.csv", "--config", recorded / "site.toml", cwd=tmp_path
    )
    assert "stadium" in printed
    assert ",stadium,all,thd," in (tmp_path / "out/contributions.csv").read_text()


def test_demo(installed, tmp_path):
    command = [installed, "demo", "--port", "0", "--seconds", "120"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as demo:
        shown = any("THD" in line and "stadium" in line for line in demo.stdout)
        demo.terminate()
        demo.communicate()
    assert shown
    assert demo.returncode == 0


def test_init_writes_an_example(installed, tmp_path):
    run(installed, "init", "--example", "telegraf", cwd=tmp_path)
    assert (tmp_path / "site.toml").read_text() == (ROOT / "config/telegraf.toml").read_text()


def test_the_wheel_holds_the_data_files(installed):
    [package] = installed.parents[1].glob("lib/*/site-packages/harmd")
    source = ROOT / "harmd"
    wanted = [p.relative_to(source) for p in source.rglob("*.*") if p.suffix not in (".py", ".pyc")]
    assert wanted
    assert [path for path in wanted if not (package / path).exists()] == []
