"""The HTTP server, in a thread beside the daemon's loop."""

import socket
import threading
from collections.abc import Callable

import uvicorn
from fastapi import FastAPI
from fastapi.responses import PlainTextResponse, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from ..state.store import Store
from .settings import BadSetting, Settings
from .status import Status, read_status

# Returns what is wrong, or None.
Probe = Callable[[], str | None]


def create_app(
    settings: Settings, store: Store, registry: CollectorRegistry, unhealthy: Probe, unready: Probe
) -> FastAPI:
    app = FastAPI(title="tractwise", docs_url=None, redoc_url=None)

    def verdict(problem: str | None) -> Response:
        return PlainTextResponse(f"{problem or 'ok'}\n", 503 if problem else 200)

    @app.get("/healthz", include_in_schema=False)
    def healthz() -> Response:
        return verdict(unhealthy())

    @app.get("/readyz", include_in_schema=False)
    def readyz() -> Response:
        return verdict(unready())

    @app.get("/metrics", include_in_schema=False)
    def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/v1/status")
    def status() -> Status:
        return read_status(store)

    return app


class HttpServer:
    def __init__(self, app: FastAPI, host: str, port: int) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._socket = socket.create_server((host, port), family=family)
        except OSError as error:
            raise BadSetting(
                f"bad setting host or port: cannot listen on {host}:{port} ({error.strerror}); "
                "choose another with --port"
            ) from None
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self._socket.getsockname()[1]}"
        config = uvicorn.Config(app, log_config=None, access_log=False, timeout_graceful_shutdown=2)
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(
            target=self._server.run, args=([self._socket],), daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join(5)
        self._socket.close()
