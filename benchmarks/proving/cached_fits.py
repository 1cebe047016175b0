"""The `tractwise` command, with some constants changed and with fits kept from earlier runs.

python cached_fits.py FOLDER '{"models.index.shocks.RARITY": 60}' backtest ...

A fit is a pure function of its arguments and of the code for which FOLDER is named. The last line
printed is the CPU time that was saved by keeping fits.
"""

import hashlib
import importlib
import json
import os
import pickle
import sys
import time
from pathlib import Path
from typing import Any

from tractwise.cli.main import main
from tractwise.stream.engine import model_versions


class KeptFits:
    def __init__(self, folder: Path) -> None:
        self.folder, self.seconds, self._fit = folder, 0.0, model_versions.fit_index
        self._earlier = hashlib.sha256()  # The earlier fits stand for the model that each is given.

    def __call__(self, sales: Any, last_month: int, options: Any, seed: int, previous: Any) -> Any:
        began = time.process_time()
        numbers = sales.month, sales.log_price, sales.day, sales.homes.position, sales.homes.numbers
        texts = sales.homes.tract, sales.homes.zip, sales.homes.home, sales.homes.labels
        self._earlier.update(b"".join(each.tobytes() for each in numbers))
        about = [each.tolist() for each in texts], options, seed, previous and previous.last_month
        self._earlier.update(repr((last_month, about)).encode())
        path = self.folder / self._earlier.hexdigest()
        if path.exists():
            fit, seconds = pickle.loads(path.read_bytes())
        else:
            fitting = time.process_time()
            fit = self._fit(sales, last_month, options, seed, previous)
            seconds, scratch = time.process_time() - fitting, path.with_suffix(f".{os.getpid()}")
            scratch.write_bytes(pickle.dumps((fit, seconds)))
            scratch.rename(path)
        self.seconds += seconds - (time.process_time() - began)
        return fit


if __name__ == "__main__":
    folder, constants = Path(sys.argv.pop(1)), json.loads(sys.argv.pop(1))
    folder.mkdir(parents=True, exist_ok=True)
    for name, value in constants.items():
        module, _, constant = f"tractwise.{name}".rpartition(".")
        getattr(importlib.import_module(module), constant)  # A misspelt name must not pass.
        setattr(sys.modules[module], constant, value)
    model_versions.fit_index = kept = KeptFits(folder)
    try:
        main()
    finally:
        print(kept.seconds)
