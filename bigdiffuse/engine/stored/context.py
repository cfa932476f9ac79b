"""What a stored image is given to work with, by the job that it belongs to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.engine.stored.tasks import TaskPool
from bigdiffuse.storage import Location
from bigdiffuse.storage.journal import Journal

# Stores a block's values[channel, z, y, x], on a worker. May return a receipt, as JSON.
Sink = Callable[[Index, np.ndarray], Any]


@dataclass(frozen=True)
class ImageContext:
    pool: TaskPool
    journal: Journal
    # Makes the scratch, which one pass never asks for.
    scratch: Callable[[], Location]
    # For the result of this name.
    sink: Callable[[str], Sink]
    # Called before other values replace stored ones. Tasks that are still out can then not write.
    end_writers: Callable[[], None]
