"""The page's guards, and the samples that it is sent. No socket is opened."""

from pathlib import Path

import numpy as np
import pytest

from braindecode_tta.app.cli import main
from tests import browsing, nights, reviews

pytestmark = pytest.mark.usefixtures("_in_a_folder")


def opened():
    client = browsing.app().test_client()
    path = f"/nights/{client.get('/nights?token=secret').json['nights'][0]['id']}"
    key = client.get(f"{path}?token=secret").json["key"]
    return client, path, {"action": "answer", "position": 3, "stage": 2, "key": key, "revision": 0}


@pytest.mark.parametrize(
    ("token", "headers"),
    [
        ("", {}),
        ("secre", {}),
        ("sécret", {}),
        ("secret", {"Host": "example.test"}),
        ("secret", {"Host": "localhost.example.test:80"}),
        ("secret", {"Origin": "http://example.test"}),
        ("secret", {"Origin": "http://localhost:1"}),
        ("secret", {"Origin": "null"}),
    ],
)
def test_every_route_needs_the_token_the_host_and_the_origin(token, headers):
    reviews.staged()
    client, path, body = opened()
    for rule in client.application.url_map.iter_rules():
        route = rule.rule.replace("/nights/<night>", path).replace("<int:position>", "0")
        send = client.post if "POST" in rule.methods else client.get
        reply = send(f"{route.replace('<kind>', 'csv')}?token={token}", headers=headers, json=body)
        assert (reply.status_code, list(reply.json)) == (403, ["error"])
    assert not Path("out/a_answers.tsv").exists()


def test_a_tunnel_may_have_another_port_and_no_path_is_served():
    reviews.staged()
    client, path, body = opened()
    headers = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert client.post(f"{path}?token=secret", json=body, headers=headers).status_code == 200
    for route in ("/a_stages.tsv", "/nights/a", "/../in/a.edf", f"{path}/export/summary.tsv"):
        assert client.get(f"{route}?token=secret").status_code == 404


@pytest.mark.parametrize(
    "change",
    [
        {"position": 120},
        {"position": -1},
        {"stage": 5},
        {"stage": "2"},
        {"key": ""},
        {"action": ""},
    ],
)
def test_a_request_that_does_not_fit_is_not_saved(change):
    reviews.staged()
    client, path, body = opened()
    assert client.post(f"{path}?token=secret", json=body | change).status_code in (400, 409)
    assert not Path("out/a_answers.tsv").exists()


def test_another_recording_under_the_same_name_is_never_shown():
    reviews.staged()
    reviews.record(seed=1)
    client, path, _ = opened()
    assert "has changed since it was staged" in client.get(f"{path}?token=secret").json["trouble"]
    assert client.get(f"{path}/epochs/0?token=secret&channel=C3-M2").status_code == 400


def test_the_summary_and_the_report_follow_an_answer():
    reviews.staged()
    client, path, body = opened()
    client.post(f"{path}?token=secret", json=body)
    assert client.post("/summary?token=secret").status_code == 200
    assert reviews.summary().n_answered == 1
    assert b"<td>Reviewed</td>" in client.get("/report?token=secret").data


def test_the_traces_are_those_of_the_epoch_in_microvolts_after_a_pause():
    keep = nights.eeglab("a.set", [(5, 3)])
    assert main(["predict", "starter", "a.set", "--channels", "C3-M2", "--out", "out"]) == 0
    client, path, _ = opened()
    epoch = client.get(f"{path}/epochs/5?token=secret&channel=C3-M2&raw").json
    assert (epoch["onset"], epoch["start"], epoch["stop"]) == (240, 235, 275)
    (lane,) = epoch["lanes"]
    shown, recorded = np.array(lane["values"], float), nights.eeg()[24_000:27_500]
    assert np.isnan(shown[:500]).all() == (not keep[7])
    assert np.ptp(shown[500:] * lane["microvolts"] / 1000 - recorded) < 0.2


@pytest.mark.parametrize("n_asked", [0, 10])
def test_the_random_answers_of_an_audit_do_not_say_how_much_is_left(n_asked):
    """They all agree with the stager, and none of the ten before them does."""
    reviews.staged()
    client, path, body = opened()

    def post(**fields):
        body.update(fields)
        state = client.post(f"{path}?token=secret", json=body).json
        body["revision"] = state["revision"]
        return state

    staged = client.get(f"{path}?token=secret").json["state"]["classes"]
    for position in range(n_asked):
        post(position=position, stage=(staged[position] + 1) % 5)
    state = post(action="audit")
    while "audit" in state:
        asked = state["asked"]
        state = post(action="answer", is_blind=True, position=asked, stage=staged[asked])
    assert state["n_answered"] == 40 + n_asked
    assert state["recent"][1] >= 10 if n_asked else state["recent"][1] is None
