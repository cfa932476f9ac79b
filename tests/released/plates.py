"""An archive of a finished and an unfinished plate, which later releases must open.

python -m tests.released.plates tests/released/plates-N.tar.gz
"""

import json
import os
import sys
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path

import bigdiffuse
from bigdiffuse.storage import Location, receipts
from tests.jobs.support import as_file, run_until
from tests.plates.support import fields_of, job, plate
from tests.released.archive import FOLDER, INPUT_TIME, replace_in_records


def date_input():
    for file in Path("plate.zarr").rglob("*"):
        os.utime(file, (INPUT_TIME, INPUT_TIME))


def follow_folder():
    """Unpacking puts the folder's name into the files, which changes their dates and checksums."""
    date_input()
    (run,) = Path("stopped.zarr.bigdiffuse").glob("run-*")
    noted = run / "journal/fields/A/1/0/receipts.json"
    record = receipts.of_file(Location(str(run.absolute() / "staged/stopped.zarr/A/1/0/zarr.json")))
    noted.write_text(json.dumps(json.loads(noted.read_text()) | {"zarr.json": record}))


def pack(archive):
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, chdir(folder):
        plate(fields_of("A/1/0", "B/2/0"), version="0.5")
        date_input()
        for name in "finished.zarr", "stopped.zarr":
            as_file(job(output={"path": name}, threshold="auto"), f"{name}.yaml")
        bigdiffuse.run("finished.zarr.yaml")
        run_until("stopped.zarr.yaml", "B/2/0", skip=0)
        replace_in_records(str(Path.cwd()), FOLDER)
        with tarfile.open(archive, "x:gz") as tar:
            tar.add(".")


if __name__ == "__main__":
    pack(Path(sys.argv[1]).absolute())
