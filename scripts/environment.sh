# Sourced by the other scripts: goes to the project's root, and sets up and activates .venv.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

new_enough_python() {
    for candidate in ${PYTHON:-} python3 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "bigdiffuse needs Python 3.11 or later. Install one, or name it in PYTHON." >&2
    return 1
}

[ -x .venv/bin/pip ] || "$(new_enough_python)" -m venv .venv
export PATH="$PWD/.venv/bin:$PATH"
# pip compiles what it installs, but not a checkout, which each new process would compile again.
unset PYTHONDONTWRITEBYTECODE

# The stamp says what is installed, so pip runs again only when that changes.
stamp=".venv/installed-${EXTRAS:=dev}"
if ! cmp -s pyproject.toml "$stamp" && ! cmp -s pyproject.toml .venv/installed-dev; then
    echo "Installing bigdiffuse[$EXTRAS] into .venv ..." >&2
    pip install --quiet --disable-pip-version-check --editable ".[$EXTRAS]"
    cp pyproject.toml "$stamp"
fi
