"""One daemon to a state folder. The system frees the lock however the process ends."""

from pathlib import Path

from filelock import FileLock, Timeout

from .errors import StateError
from .spelling import option


def _lock(folder: Path, timeout: float) -> FileLock:
    lock = FileLock(folder / "daemon.lock", thread_local=False)
    lock.acquire(timeout)
    return lock


def take_lock(folder: Path) -> FileLock:
    try:
        return _lock(folder, timeout=2)  # `is_locked` may hold it for a moment.
    except Timeout:
        raise StateError(
            f"another daemon is running on {folder}: stop it, or choose another {option('state')}"
        ) from None
    except OSError as error:
        raise StateError(
            f"bad setting state: {folder} cannot be written ({error.strerror})"
        ) from None


def is_locked(folder: Path) -> bool:
    try:
        _lock(folder, timeout=0.1).release()
    except Timeout:
        return True
    return False
