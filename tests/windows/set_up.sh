#!/usr/bin/env bash
# Makes Windows' Python, with bigdiffuse's requirements, and a Wine prefix to run it in.
# Needs .venv, Debian's wine, wine64 and binutils, and micromamba.
set -euo pipefail
cd "$(dirname "$0")/../.."
home=/var/cache/bigdiffuse-tests/windows
python=3.12

wanted=$(cat pyproject.toml tests/windows/set_up.sh | sha256sum)
[ "$(cat "$home/ready" 2>/dev/null)" != "$wanted" ] || exit 0
for program in wine ld micromamba; do
    if ! command -v $program >/dev/null; then
        echo "The tests of Windows need $program. Install it, and run this again." >&2
        exit 1
    fi
done
rm -rf "$home"
mkdir -p "$home"

# Without these two overrides, Wine offers to download .NET and a browser.
export WINEPREFIX="$home/prefix" WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml="
(wine winecfg -v win10 && wineserver --wait) >"$home/wine.log" 2>&1 &
prefix=$!

micromamba create --quiet --yes --no-rc --override-channels --channel conda-forge \
    --platform win-64 --root-prefix "$home/mamba" --prefix "$home/python" python=$python
# It calls a function that Wine lacks, and Python does without it.
rm "$home/python/DLLs/_wmi.pyd"
# Extensions in Rust ask this library for random bytes. Wine 8 has the function under another name.
printf 'EXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >"$home/random.def"
ld -m i386pep --shared --entry 0 "$home/random.def" -o "$home/python/bcryptprimitives.dll"

.venv/bin/python - >"$home/requirements.txt" <<'END'
import tomllib
with open("pyproject.toml", "rb") as file:
    print(*tomllib.load(file)["project"]["dependencies"], sep="\n")
END
# pip judges markers by the system that it runs on, so it would miss the last two.
.venv/bin/pip install --quiet --disable-pip-version-check --root-user-action ignore --no-compile \
    --no-warn-conflicts --platform win_amd64 --python-version $python --only-binary :all: \
    --target "$home/packages" --requirement "$home/requirements.txt" colorama tzdata

wait $prefix || { cat "$home/wine.log" >&2; exit 1; }
echo "$wanted" >"$home/ready"
