"""The routes, and the guards that patients' data need."""

import gc
import io
import logging
import re
import secrets
import signal
import webbrowser
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from threading import Thread
from typing import Any

import waitress
from flask import Flask, Response, abort, request, send_file
from werkzeug.exceptions import HTTPException

from ..answers.exports import FORMATS
from ..answers.study import Study
from ..folder.sources import Sources
from ..folder.tables import text
from ..study import summary as overview
from . import views
from .actions import ConflictError, entry_for, whole
from .traces import Traces

_STATIC = Path(__file__).with_name("static")
_TYPES = {".css": "text/css", ".js": "text/javascript"}
# With any port, since the near end of an SSH tunnel may have another.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def serve(staged: Study, sources: Sources, scorer: str, port: int, opens_browser: bool) -> None:
    """Serve until Ctrl-C, or until the terminal is closed."""
    token = secrets.token_urlsafe(24)
    app = make_app(staged, sources, scorer, token)
    try:
        # One thread, so that requests take turns.
        server: Any = waitress.create_server(app, host="127.0.0.1", port=port, threads=1)
    except OSError as error:
        raise OSError(
            f"Cannot serve on port {port} ({error.strerror}). Give another --port."
        ) from error
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    stops = [
        getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
    ]
    handlers = {number: signal.signal(number, signal.default_int_handler) for number in stops}
    gc.freeze()  # or a collection goes through all that torch has imported, and a key waits for it
    try:
        with suppress(KeyboardInterrupt):
            address = f"http://127.0.0.1:{server.effective_port}/?token={token}"
            print(f"Review at {address}\nEach answer is saved at once. Ctrl-C stops.", flush=True)
            if opens_browser:  # some browsers do not return until they are closed
                Thread(target=webbrowser.open, args=[address], daemon=True).start()
            server.run()
    finally:
        gc.unfreeze()
        server.close()
        for number, handler in handlers.items():
            signal.signal(number, handler)
    staged.say("Bringing the summary and the report up to date.")


def make_app(staged: Study, sources: Sources, scorer: str, token: str) -> Flask:
    """Build the application. A request names a night by an id, and never by a path."""
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = 2**16
    _guard(app, token)
    names: dict[str, str] = {}

    def name_of(night: str, is_opening: bool = False) -> str:
        if is_opening or night not in names:
            names.update({views.id_of(stem): name for stem, name in staged.nights().items()})
        return names.get(night) or abort(404, "This folder has no such night.")

    @lru_cache(2)
    def traces_of(name: str, _key: str) -> Traces:
        night = staged.reviewed(name)
        path, channels = sources.find(staged.records[name]), night.night.ch_names
        return Traces(path, night.parts["unit"], channels or (), night.night.duration)

    @app.get("/")
    def index() -> str:
        return (_STATIC / "index.html").read_text("utf-8").replace("TOKEN", token)

    for file in (file for file in _STATIC.iterdir() if file.suffix in _TYPES):
        app.add_url_rule(f"/{file.name}", file.name, lambda f=file: send_file(f, _TYPES[f.suffix]))

    @app.get("/alive")
    def alive() -> dict:
        return {}

    @app.get("/nights")
    def nights() -> dict:
        return views.nights(staged) | {"scorer": scorer}

    @app.get("/nights/<night>")
    def opened(night: str) -> dict:
        reviewed = staged.reviewed(name := name_of(night, is_opening=True))
        found = views.night(reviewed, staged.records.stem(name)) | {"state": views.state(reviewed)}
        traces_of.cache_clear()  # the recording may have moved or changed
        try:
            traces = traces_of(name, reviewed.key)
        except (ValueError, OSError) as error:
            return found | {"trouble": str(error)}
        return found | {"channels": traces.names, "usual": traces.usual}

    @app.get("/nights/<night>/state")
    def state(night: str) -> dict:
        return views.state(staged.reviewed(name_of(night)))

    @app.get("/nights/<night>/epochs/<int:position>")
    def epoch(night: str, position: int) -> dict:
        reviewed = staged.reviewed(name := name_of(night))
        onset = float(reviewed.night.onsets[whole(position, "position", len(reviewed.given))])
        found = {"onset": onset, "time": views.time_of(reviewed, onset)}
        if not (channels := request.args.getlist("channel")):
            return found
        return found | traces_of(name, reviewed.key).around(
            onset, channels, "raw" not in request.args
        )

    @app.post("/nights/<night>")
    def act(night: str) -> dict:
        if not isinstance(asked := request.get_json(), dict):
            abort(400, "Expected an object.")
        with staged.changing(name_of(night, is_opening=True)) as reviewed:
            entry, before = entry_for(reviewed, asked), reviewed.classes
            staged.add(reviewed, [entry], scorer)
        found, position = views.state(reviewed), reviewed.position_at(float(entry.get("onset", -1)))
        if "audit" not in found:
            found["changed"] = [
                k for k in (before != reviewed.classes).nonzero()[0].tolist() if k != position
            ]
        trouble = staged.row(reviewed.night.name).get("trouble")
        return found | {"position": position, "trouble": trouble}

    @app.post("/summary")
    def summary() -> dict:
        overview.renew(staged, with_report=False)
        return {}

    @app.get("/report")
    def report() -> Response:
        path = overview.renew(staged, with_report=True) or abort(404, "No run has ended here yet.")
        return _download(path.read_bytes(), "report.html")

    @app.get("/nights/<night>/export/<kind>")
    def export(night: str, kind: str) -> Response:
        ending, writer = FORMATS.get(kind) or abort(404, "There is no such format.")
        content = writer(staged.reviewed(name := name_of(night)))
        return _download(content, text(staged.records.stem(name)) + ending)

    return app


def _guard(app: Flask, token: str) -> None:
    @app.before_request
    def check() -> None:
        # Another site can point a name of its own at this machine, or send a form to it.
        host = request.headers.get("Host", "")
        if not _LOOPBACK.fullmatch(host):
            abort(403, "This page answers only as 127.0.0.1 or localhost.")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            abort(403, "This page takes no requests from other sites.")
        if not secrets.compare_digest(request.args.get("token", "").encode(), token.encode()):
            abort(403, "Open the whole address that the command printed. It is new for each run.")

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    @app.errorhandler(HTTPException)
    def refused(error: HTTPException) -> tuple[dict, int]:
        return {"error": error.description}, error.code or 500

    @app.errorhandler(ValueError)
    @app.errorhandler(OSError)
    def failed(error: Exception) -> tuple[dict, int]:
        status = (
            409
            if isinstance(error, ConflictError)
            else 400
            if isinstance(error, ValueError)
            else 500
        )
        return {"error": str(error)}, status


def _download(content: bytes, name: str) -> Response:
    return send_file(io.BytesIO(content), "application/octet-stream", True, name)
