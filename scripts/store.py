"""Results kept as one file each, so that a benchmark goes on from where it was stopped."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from examples.common.files import replacing

Record = dict[str, Any]


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, key: Record) -> Path:
        return self.folder / f"{'_'.join(map(str, key.values())).replace(' ', '')}.json"

    def has(self, key: Record) -> bool:
        return self._path(key).exists()

    def get(self, key: Record, compute: Callable[[], Record]) -> Record:
        """The key's fields with its result, which is computed only if it is not yet on disk."""
        if not self.has(key):
            text = json.dumps(key | compute())
            with replacing(self._path(key)) as file:
                file.write(text.encode())
        record: Record = json.loads(self._path(key).read_text())
        return record

    def all(self) -> list[Record]:
        return [json.loads(path.read_text()) for path in sorted(self.folder.glob("*.json"))]
