"""ITK's environment: its only build of this filter on PyPI needs Python 3.9."""

import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.processes import environment_with

ENVIRONMENT = Path(".venv-itk")
PACKAGES = ("itk==5.2.1.post1", "itk-anisotropicdiffusionlbr==1.2.1", "numpy<1.24")


def _python_39() -> str:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob(
        "versions/3.9*/bin/python"
    )
    for candidate in filter(None, (os.environ.get("ITK_PYTHON"), "python3.9", *pyenv)):
        try:
            subprocess.run([candidate, "--version"], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            continue
        return str(candidate)
    sys.exit("ITK needs Python 3.9. Install it, or name it in ITK_PYTHON.")


def itk_python() -> Path:
    return environment_with(PACKAGES, ENVIRONMENT, _python_39)


def run_itk(source: Path, method: str, target: Path) -> dict[str, float]:
    words = [itk_python(), Path(__file__).with_name("itk_filter.py"), source, method, target]
    return json.loads(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout)
