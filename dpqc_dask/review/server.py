"""The HTTP side of a review: who may ask, and what answers."""

import asyncio
import errno
import json
import logging
import re
import secrets
import socket
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, get_type_hints

from tornado import httpserver, netutil, web

from ..model.errors import ConflictError, DpqcError, UsageError, cause_of
from .figures import figures
from .saving import Desk
from .strip import Strip
from .viewer import Viewer

USUAL_PORT = 8790  # so that bookmarks and tunnels outlast a restart
_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".json": "application/json"}
# Any port, since a tunnel may give it another. Other names would let a web site in, by pointing its own at 127.0.0.1.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_OF_DESK = ("opened", "state", "progress", "timeline", "count", "busy_with", "save", "remove", "redo", "undo", "stop")
_OF_VIEWER = ("view", "gate", "source", "sector", "effect", "locate")
_OF_STRIP = ("strip", "thumbnail", "mark", "forget", "unseen")
_LARGEST_REQUEST = 1 << 20
log = logging.getLogger(__name__)


class _Guarded(web.RequestHandler):
    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def refuse(self, status: int, cause: str) -> None:
        self.set_status(status)
        self.finish({"error": cause})

    def prepare(self) -> None:
        host = self.request.headers.get("Host", "")
        if not _LOOPBACK.fullmatch(host) or self.request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            self.refuse(403, "the review answers only its own page, on 127.0.0.1 or localhost")
        elif not secrets.compare_digest(self.get_query_argument("token", "").encode(), self.settings["token"].encode()):
            self.without_token()

    def without_token(self) -> None:
        self.refuse(403, "the token is missing or from an earlier review; open the address that dpqc review printed")


class _Files(_Guarded):
    def without_token(self) -> None:
        if self.request.path != "/":
            super().without_token()
            return
        nonce = secrets.token_urlsafe()
        self.set_header(
            "Content-Security-Policy", f"default-src 'none'; script-src 'nonce-{nonce}'; frame-ancestors 'none'"
        )
        self.set_status(403)
        self.finish((_STATIC / "locked.html").read_text("utf-8").replace("NONCE", nonce))

    def get(self, name: str) -> None:
        if (name := name or "page.html") not in self.settings["files"]:
            self.refuse(404, "there is no such page")
            return
        self.set_header("Content-Type", f"{_TYPES[Path(name).suffix]}; charset=utf-8")
        self.finish(self.settings["files"][name])


class _Answers(_Guarded):
    async def post(self, name: str) -> None:
        if (action := self.settings["actions"].get(name)) is None:
            self.refuse(404, "there is no such request")
            return
        try:
            answer = await asyncio.wrap_future(self.settings["threads"].submit(_answer, action, self.request.body))
        except PermissionError as error:
            self.refuse(403, str(error))
        except DpqcError as error:
            self.refuse(409 if isinstance(error, ConflictError) else 400, cause_of(error))
        except Exception as error:
            log.error("%s failed: %s", name, cause_of(error), exc_info=log.isEnabledFor(logging.DEBUG))
            self.refuse(500, cause_of(error))
        else:
            self.set_header("Content-Type", "application/json")
            self.finish(answer)


def _answer(action: Callable[[Any], Any], body: bytes) -> str:
    try:
        asked = json.loads(body or b"{}")
    except (ValueError, RecursionError):
        raise UsageError("the request is not JSON") from None
    kind = next(iter(get_type_hints(action).values()))
    return json.dumps(action(kind.checked(asked)), allow_nan=False)


def _files(token: str) -> dict[str, str]:
    from bokeh.resources import Resources

    files = {path.name: path.read_text("utf-8") for path in _STATIC.iterdir() if path.suffix in _TYPES}
    return files | {
        "page.html": files["page.html"].replace("TOKEN", token),
        "bokeh.js": "\n".join(Resources(mode="inline", components=["bokeh"], log_level="warn").js_raw),
        "figures.json": json.dumps(figures()),
    }


def listen(port: int | None) -> list[socket.socket]:
    for tried in [*range(USUAL_PORT, USUAL_PORT + 20), 0] if port is None else [port]:
        try:
            return netutil.bind_sockets(tried, "127.0.0.1")
        except OSError as error:
            if port is not None or error.errno != errno.EADDRINUSE:
                raise UsageError(f"--port {tried}: {cause_of(error)}") from None
    raise UsageError("no port is free")


def serve(desk: Desk, sockets: list[socket.socket], announce: Callable[[str, int], None]) -> None:
    """Until it is interrupted."""
    token, viewer, threads = secrets.token_urlsafe(24), Viewer(desk), ThreadPoolExecutor(12)
    owners = ((desk, _OF_DESK), (viewer, _OF_VIEWER), (Strip(desk), _OF_STRIP))
    actions = {name: getattr(owner, name) for owner, names in owners for name in names}
    application = web.Application(
        [(r"/api/(\w+)", _Answers), (r"/(.*)", _Files)], token=token, files=_files(token), actions=actions,
        threads=threads, compress_response=True, log_function=lambda _: None,  # a log would hold the token
    )  # fmt: skip

    async def answer() -> None:
        httpserver.HTTPServer(application, max_body_size=_LARGEST_REQUEST).add_sockets(sockets)
        await asyncio.Event().wait()

    # In a thread of its own, since an event loop would swallow what a signal's handler raises.
    loop = threading.Thread(target=asyncio.run, args=[answer()], daemon=True)
    loop.start()
    try:
        threads.submit(viewer.warm_up)
        port = sockets[0].getsockname()[1]
        announce(f"http://127.0.0.1:{port}/?token={token}", port)
        while loop.is_alive():
            loop.join(0.2)
    finally:
        desk.close()
        threads.shutdown(cancel_futures=True)
