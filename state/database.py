"""Opening the state database, and bringing its schema up to date."""

import sqlite3
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import URL, Connection, Engine, create_engine, event
from sqlalchemy.exc import DBAPIError

from .errors import TractwiseError

FILE_NAME = "tractwise.db"
BUSY_SECONDS = 60


class StateError(TractwiseError):
    pass


def _sqlite(path: Path) -> Engine:
    database = create_engine(
        URL.create("sqlite", database=str(path)),
        connect_args={"timeout": BUSY_SECONDS, "isolation_level": None},
    )

    @event.listens_for(database, "connect")
    def configure(connection: sqlite3.Connection, _: Any) -> None:
        connection.execute("PRAGMA journal_mode = WAL")  # Readers never wait for the daemon.
        connection.execute("PRAGMA synchronous = FULL")  # A commit survives a power cut.

    @event.listens_for(database, "begin")
    def begin(connection: Connection) -> None:
        # The driver would leave DDL and reads outside transactions. Writers take the lock at once,
        # since SQLite does not wait when a reader turns writer.
        writes = connection.get_execution_options().get("writes")
        connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "BEGIN")

    return database


def _migrate(database: Engine, where: Path) -> None:
    config = Config()
    config.set_main_option(
        "script_location", str(Path(__file__).parent / "migrations").replace("%", "%%")
    )
    scripts = ScriptDirectory.from_config(config)
    with database.connect() as connection:
        stored = MigrationContext.configure(connection).get_current_revision()
    if stored == scripts.get_current_head():
        return
    if stored and stored not in {script.revision for script in scripts.walk_revisions()}:
        raise StateError(
            f"{where} has schema version {stored}, which a newer tractwise wrote: upgrade tractwise"
        )
    with database.execution_options(writes=True).begin() as connection:
        config.attributes["connection"] = connection
        command.upgrade(config, "head")


def open_database(folder: Path, create: bool = False) -> Engine:
    path = folder / FILE_NAME
    if not create and not path.is_file():
        raise StateError(f"there is no state in {folder}: check --state, or start `tractwise run`")
    database = _sqlite(path)
    try:
        _migrate(database, path)
    except DBAPIError as error:
        raise StateError(f"{path} cannot be opened: {error.orig}") from None
    return database
