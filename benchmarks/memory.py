"""Feed a daemon two million sales, and report its memory as they come and its time to restart.

python benchmarks/memory.py [--messages 2000000] [--distinct 20000]

Once the distinct sales are in, they are sent round again: corrected, then repeated, and so on.
"""

import argparse
import itertools
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))

from support import PATIENCE, SteppedDaemon

from tractwise.models.simulation import City, CityPlan, simulate_city
from tractwise.state.database import FILE_NAME
from tractwise.stream.daemon import wall_time
from tractwise.stream.messages import Sale
from tractwise.stream.refits import Refits
from tractwise.stream.simulation import city_sales

TRACTS, MONTHS, BATCH, REPORTS = 100, 120, 20_000, 10
SETTINGS = {"refit": {"lockstep": True, "every_months": 60}}


def messages(city: City) -> Iterator[Sale]:
    for round_number in itertools.count():
        rise = (round_number + 1) // 2
        for sale in city_sales(city, "town", seed=1):
            yield sale.model_copy(update={"price": sale.price + rise})


def resident_megabytes(daemon: SteppedDaemon) -> float:
    return (daemon.metrics.registry.get_sample_value("process_resident_memory_bytes") or 0) / 1e6


def feed(state: Path, stream: Iterator[Sale], total: int, keep_at: int) -> dict[int, Path]:
    """Returns states to restart from, by the number of messages that they have seen."""
    states = {}
    with SteppedDaemon(state, Refits(10 * PATIENCE), **SETTINGS) as daemon:
        print("  messages      sales  months  resident MB  processor s")
        print(f"{0:10d} {0:10d} {0:7d} {resident_megabytes(daemon):12.0f} {0:12d}", flush=True)
        for sent in range(BATCH, total + 1, BATCH):
            daemon.feed(list(itertools.islice(stream, BATCH)))
            while daemon.market().refitting:
                time.sleep(0.2)
                daemon.settle()
            for path in state.glob("*.jsonl"):
                path.unlink()
            if sent % max(total // REPORTS // BATCH * BATCH, BATCH) == 0:
                months = len(daemon.service.keepers["town"].engine.ledger.months())
                memory, spent = resident_megabytes(daemon), time.process_time()
                sales = daemon.market().sales
                print(
                    f"{sent:10d} {sales:10d} {months:7d} {memory:12.0f} {spent:12.0f}", flush=True
                )
            if not states and keep_at <= sent < total:
                states[sent] = shutil.copytree(state, state.with_name("earlier"))
    return states | {total: state}


def restart(state: Path) -> tuple[float, float]:
    """Processor seconds, after the imports, until it is ready and until the market is loaded."""
    began = time.process_time()
    with SteppedDaemon(state, **SETTINGS) as daemon:
        ready = time.process_time() - began
        daemon.turn(wall_time())
        return ready, time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=2_000_000)
    parser.add_argument("--distinct", type=int, default=20_000, help="about this many sales")
    args = parser.parse_args()
    plan = CityPlan(TRACTS, MONTHS, 12 * 2010, sales_rate=args.distinct / TRACTS / MONTHS)
    city = simulate_city(plan, seed=1)
    print(
        f"{len(city.sales.month)} sales of {len(set(city.sales.homes.home))} homes, {TRACTS} tracts"
    )
    with tempfile.TemporaryDirectory() as folder:
        states = feed(Path(folder, "state"), messages(city), args.messages, len(city.sales.month))
        print("\n  messages  database MB  ready s  loaded s")
        for sent, state in states.items():
            ready, loaded = restart(state)
            size = (state / FILE_NAME).stat().st_size / 1e6
            print(f"{sent:10d} {size:12.0f} {ready:8.2f} {loaded:9.1f}")


if __name__ == "__main__":
    main()
