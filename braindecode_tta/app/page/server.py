"""The routes, and the guards that patients' data need."""

import gc
import io
import json
import logging
import re
import secrets
import signal
import socket
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, wraps
from pathlib import Path
from threading import Lock, Thread
from typing import Any

import waitress
from flask import Flask, Response, abort, request, send_file
from werkzeug.exceptions import HTTPException

from ...hypnograms.stages import as_number
from ..answers.exports import FORMATS
from ..answers.study import Study
from ..folder.ownership import publish
from ..folder.records import HIDDEN
from ..folder.sources import Sources
from ..folder.tables import text
from . import views
from .actions import ConflictError, entry_for, whole
from .renewal import Renewal, in_words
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


def serve(
    study: Study,
    sources: Sources,
    scorer: str,
    port: int,
    opens_browser: bool,
    at_the_end: Callable[[Study], int],
) -> int:
    """Serve until Ctrl-C, or until the terminal is closed; then give what ``at_the_end`` does."""
    token = secrets.token_urlsafe(24)
    app = make_app(study, sources, scorer, token)
    # Requests for the nights take turns. The others tell the page that the server is there.
    server: Any = waitress.create_server(app, sockets=[_listening(port)], threads=4)
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    for trouble in filter(None, map(study.tidy, study.nights().values())):
        study.say(trouble)
    stops = [
        getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
    ]

    def stop(*_: Any) -> None:
        if hasattr(signal, "SIGHUP"):  # a terminal that closes sends it more than once
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
        raise KeyboardInterrupt

    handlers = {number: signal.signal(number, stop) for number in stops}
    gc.freeze()  # or a collection goes through all that was imported, and a key waits for it
    try:
        with suppress(KeyboardInterrupt):
            address = f"http://127.0.0.1:{server.effective_port}/?token={token}"
            print(f"Review at {address}\nEach answer is saved at once. Ctrl-C stops.", flush=True)
            if opens_browser:  # some browsers do not return until they are closed
                Thread(target=webbrowser.open, args=[address], daemon=True).start()
            server.run()
        app.extensions["renewal"].finish()
        study.say("Bringing the summary and the report up to date.")
        return at_the_end(study)
    finally:
        gc.unfreeze()
        server.close()
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _listening(port: int) -> socket.socket:
    """Take a port on loopback. On Windows, waitress itself would share one that is in use."""
    own = socket.socket()
    own.setsockopt(
        socket.SOL_SOCKET, getattr(socket, "SO_EXCLUSIVEADDRUSE", socket.SO_REUSEADDR), 1
    )
    try:
        own.bind(("127.0.0.1", port))
        own.listen()
    except OSError as error:
        own.close()
        raise OSError(
            f"Cannot serve on port {port} ({error.strerror}). Give another --port."
        ) from error
    return own


def make_app(study: Study, sources: Sources, scorer: str, token: str) -> Flask:
    """Build the application. A request names a night by an id, and never by a path."""
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = 2**16
    _guard(app, token)
    app.extensions["renewal"] = renewal = Renewal(study.path, study.say)
    names: dict[str, str] = {}
    layouts, turn = study.path / HIDDEN / "layouts.json", Lock()

    def in_turn(route: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(route)
        def waiting(**arguments: Any) -> Any:
            with turn:
                return route(**arguments)

        return waiting

    def name_of(night: str, is_opening: bool = False) -> str:
        if is_opening or night not in names:
            names.clear()
            names.update({views.id_of(stem): name for stem, name in study.nights().items()})
        return names.get(night) or abort(404, "This folder has no such night.")

    def shown(name: str) -> dict[str, Any]:
        state = views.state(study.reviewed(name), scorer)
        if "classes" in state:
            with suppress(OSError):  # a folder that takes no writing takes no check either
                study.note_seen(name, scorer)
        return state

    @lru_cache(2)
    def traces_of(name: str, _key: str) -> Traces:
        night = study.reviewed(name)
        path, channels = sources.find(study.records[name]), night.night.ch_names
        return Traces(path, night.parts["unit"], channels or (), night.night.duration)

    def known_layouts() -> dict[str, Any]:
        """Give how the scorers have arranged the lanes, for each set of usual channels."""
        try:
            return dict(json.loads(layouts.read_text()))
        except FileNotFoundError:
            return {}
        except (ValueError, TypeError):
            study.say(f"{layouts} is damaged. The lanes are shown as usual.")
            return {}

    @app.get("/")
    def index() -> str:
        return (_STATIC / "index.html").read_text("utf-8").replace("TOKEN", token)

    for file in (file for file in _STATIC.iterdir() if file.suffix in _TYPES):
        app.add_url_rule(f"/{file.name}", file.name, lambda f=file: send_file(f, _TYPES[f.suffix]))

    @app.get("/alive")
    def alive() -> dict:
        return {"trouble": renewal.trouble}

    @app.get("/nights")
    @in_turn
    def nights() -> dict:
        return views.nights(study, sources, scorer)

    @app.get("/nights/<night>")
    @in_turn
    def opened(night: str) -> dict:
        reviewed = study.reviewed(name := name_of(night, is_opening=True))
        found = views.night(reviewed, study.records.stem(name))
        # Whoever opens a night to join its check is sent none of its stages.
        is_joining = "join" in request.args and reviewed.check_to_join(scorer) is not None
        found["state"] = (
            {"revision": len(reviewed.log), "can_join": True} if is_joining else shown(name)
        )
        traces_of.cache_clear()  # the recording may have moved or changed
        try:
            traces = traces_of(name, reviewed.key)
        except (ValueError, OSError) as error:
            return found | {"trouble": in_words(error)}
        layout = known_layouts().get("\t".join(traces.usual))
        return found | {"channels": traces.names, "usual": traces.usual, "layout": layout}

    @app.get("/nights/<night>/state")
    @in_turn
    def state(night: str) -> dict:
        return shown(name_of(night))

    @app.get("/nights/<night>/epochs/<int:position>")
    @in_turn
    def epoch(night: str, position: int) -> dict:
        reviewed = study.reviewed(name := name_of(night))
        onset = float(reviewed.night.onsets[whole(position, "position", len(reviewed.given))])
        found = {"onset": onset, "time": reviewed.night.time_of(onset)}
        if not (channels := request.args.getlist("channel")):
            return found
        is_filtered = "raw" not in request.args
        try:
            if not traces_of(name, reviewed.key).path.exists():
                traces_of.cache_clear()  # it may have moved to a folder that is searched
            return found | traces_of(name, reviewed.key).around(onset, channels, is_filtered)
        except OSError as error:
            traces_of.cache_clear()
            return found | {"trouble": in_words(error)}

    @app.post("/nights/<night>")
    @in_turn
    def act(night: str) -> dict:
        name, posted = name_of(night, is_opening=True), _posted()
        has_seen = posted.get("action") == "audit joined" and study.has_seen(name, scorer)
        with study.changing(name) as reviewed:
            entry, before = entry_for(reviewed, posted, scorer, has_seen), reviewed.classes
            trouble = study.add(reviewed, [entry], scorer)
        renewal.soon()
        step = next((e for e in reviewed.log if e["id"] == entry.get("about")), entry)
        is_of_lights = step["action"].startswith("lights")
        position = None if is_of_lights else reviewed.position_at(as_number(entry.get("onset", "")))
        found = views.state(reviewed, scorer)
        if "audit" not in found:
            changed = (before != reviewed.classes).nonzero()[0].tolist()
            found["changed"] = [k for k in changed if k != position]
        return found | {"position": position, "step": step["action"], "trouble": trouble}

    @app.post("/nights/<night>/layout")
    @in_turn
    def arrange(night: str) -> dict:
        traces = traces_of(name := name_of(night), study.records[name]["key"])
        content = known_layouts() | {"\t".join(traces.usual): _posted()}
        publish(layouts, json.dumps(content).encode(), layouts.parent)
        return {}

    @app.post("/summary")
    def summary() -> dict:
        renewal.now(with_report=False)
        return {}

    @app.get("/report")
    def report() -> Response:
        path = renewal.now(with_report=True) or abort(404, "No run has ended here yet.")
        return _download(path.read_bytes(), "report.html")

    @app.get("/nights/<night>/export/<kind>")
    @in_turn
    def export(night: str, kind: str) -> Response:
        ending, writer = FORMATS.get(kind) or abort(404, "There is no such format.")
        content = writer(study.reviewed(name := name_of(night)))
        return _download(content, text(study.records.stem(name)) + ending)

    return app


def _posted() -> dict[str, Any]:
    content = request.get_json()
    return content if isinstance(content, dict) else abort(400, "Expected an object.")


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

    @app.errorhandler(Exception)
    def failed(error: Exception) -> Any:
        if isinstance(error, HTTPException):
            message, status = error.description, error.code or 500
        elif isinstance(error, ValueError):
            message, status = str(error), 409 if isinstance(error, ConflictError) else 400
        elif isinstance(error, OSError):
            message, status = in_words(error), 500
        else:
            app.logger.error("A request failed.", exc_info=error)
            message, status = "The server ran into a fault of its own. Its terminal has more.", 500
        if "text/html" in request.headers.get("Accept", ""):  # a person has opened this address
            return Response(message, status, mimetype="text/plain")
        return {"error": message}, status


def _download(content: bytes, name: str) -> Response:
    return send_file(io.BytesIO(content), "application/octet-stream", True, name)
