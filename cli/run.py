"""`tractwise run`"""

import signal
import threading
from typing import Annotated

from typer import Option

from ..stream.settings import Settings
from .console import start_logging
from .options import with_settings


def stop_on_signals() -> threading.Event:
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    return stopping


@with_settings("state", "inbox", "kafka", "host", "port", "features", "map", files=True)
def run(
    settings: Settings,
    accept_gap: Annotated[
        bool,
        Option(
            "--accept-gap", help="Go on although Kafka has lost messages that were not yet read."
        ),
    ] = False,
) -> None:
    """Keep the index up to date from an inbox folder and Kafka, until stopped.

    Example: tractwise run --inbox inbox --features living_sqft,beds
    """
    stopping = stop_on_signals()
    start_logging()
    from ..stream.daemon import Daemon

    Daemon(settings, stopping, accept_gap).run()
