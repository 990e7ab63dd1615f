# Sourced by scripts/demo and scripts/test. Needs only Python 3.11 or later, and writes only in the checkout.

say() { printf '%s\n' "$*" >&2; }

find_python() {
    for python in python3 python3.14 python3.13 python3.12 python3.11 python; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            command -v "$python"
            return
        fi
    done
    say "harmd needs Python 3.11 or later, and none is on the PATH."
    return 1
}

# Debian's Python can make no venv with pip until python3-venv is installed, but may have pip itself.
fetch_uv() {
    say "Installing uv into .tools"
    if "$1" -m venv --clear .tools >/dev/null 2>&1; then
        .tools/bin/python -m pip install --quiet --disable-pip-version-check uv
    elif ! "$1" -m pip install --quiet --upgrade --target .tools uv; then
        say "This Python has neither venv nor pip. On Debian or Ubuntu: apt install python3-venv"
        return 1
    fi
}

# Makes .venv match uv.lock. Arguments go to `uv sync`.
install_harmd() {
    python=$(find_python)
    PATH="$PWD/.tools/bin:$PATH"
    command -v uv >/dev/null || fetch_uv "$python"
    [ -x .venv/bin/python ] || uv venv --quiet --allow-existing --python "$python" .venv
    VIRTUAL_ENV="$PWD/.venv" UV_PROJECT_ENVIRONMENT="$PWD/.venv" uv sync --locked "$@"
    PATH="$PWD/.venv/bin:$PATH"
}
