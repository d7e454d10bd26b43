"""What only results of earlier formats need. No other package imports from this one."""

from typing import Any

from pynpiv._legacy import format1, migration
from pynpiv._storage import records


def install(public: dict[str, Any]) -> None:
    """Let the loader open earlier formats. Call it once every record has been registered."""
    records.RETIRED.update(dict.fromkeys(migration.RETIRED_NAMES, migration.Retired))
    records.MIGRATIONS.append(migration.migrated_state)
    format1.install(public)
