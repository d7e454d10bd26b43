"""Stores a fit of format 2 again in the current format. Like that file, it needs NumPy 2."""

import gzip
import pickle
from pathlib import Path

from pynpiv._storage.records import FORMAT

if __name__ == "__main__":
    folder = Path(__file__).parent
    fits = pickle.loads(gzip.decompress((folder / "format2.pickle.gz").read_bytes()))
    with gzip.open(folder / f"format{FORMAT}-migrated.pickle.gz", "xb") as file:
        pickle.dump(fits["data-driven"], file)
