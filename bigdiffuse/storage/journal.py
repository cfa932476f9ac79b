"""What a run has finished, as small JSON files that are each written atomically.

Nothing is ever appended to a file, so the same journal works on a disk and in an object store.
"""

from __future__ import annotations

import json
import uuid
from dataclasses import dataclass
from typing import Any

from bigdiffuse.storage.locations import Location
from bigdiffuse.storage.retrying import may_pass


@dataclass(frozen=True)
class Journal:
    location: Location

    def __truediv__(self, name: str) -> Journal:
        return Journal(self.location / name)

    def get(self, name: str) -> Any:
        """The entry of this name. None if it is absent or unreadable: its work is done again."""
        try:
            return json.loads((self.location / f"{name}.json").read())
        except (FileNotFoundError, ValueError):
            return None
        except OSError as error:
            if not may_pass(error):
                raise
            return None

    def put(self, name: str, value: Any) -> None:
        (self.location / f"{name}.json").write(json.dumps(value).encode())

    def remembered(self, name: str, value: Any) -> Any:
        """The entry of this name if there is one. Otherwise store this value, and return it."""
        if (stored := self.get(name)) is not None:
            return stored
        self.put(name, value)
        return value

    def add_results(self, results: dict[str, Any]) -> None:
        self.put(uuid.uuid4().hex, results)

    def results(self) -> dict[str, Any]:
        names = (n.removesuffix(".json") for n in self.location.names() if n.endswith(".json"))
        return {key: value for name in names for key, value in (self.get(name) or {}).items()}

    def clear(self) -> None:
        self.location.discard()
