"""The console's server, asked directly."""

import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from gridmend.files.errors import InputError
from gridmend.sim.demo_site import DEMO_SITE
from tests.support.console import TOKEN, awaiting, plan
from tests.support.millbrook import gridmend
from tests.support.mosquitto import free_port, wait_until

SIGNED = {"Authorization": f"Bearer {TOKEN}"}
APPROVAL = {"action": "approve", "by": "Ana", "plan_id": "p1"}


def ask(url, path, body=None, headers=SIGNED):
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        connection.request("GET" if body is None else "POST", path, body and json.dumps(body), headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


@pytest.fixture
def url(serve, agent):
    agent.say(plan(), awaiting())
    agent.flush()
    return serve()


def assert_only_a_good_request_gets_through(url, agent):
    """The bus keeps order, so whatever was wrongly sent before would arrive first."""
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(ask, url, "/operator", {"action": "pause", "by": "Ben"})
        assert agent.answer("paused")["by"] == "Ben"
    assert answer.result() == (200, '{"text":"paused"}')


def test_acting_needs_the_token(url, agent):
    for offered in ("", TOKEN, "Bearer ", f"Bearer {TOKEN}x", "Bearer caf\xe9"):
        assert ask(url, "/operator", APPROVAL, {"Authorization": offered})[0] == 401
    assert ask(url, "/operator", APPROVAL, {})[0] == 401
    assert all(TOKEN not in ask(url, path, headers={})[1] for path in ("/", "/panels"))
    assert_only_a_good_request_gets_through(url, agent)


def test_cross_site_requests_are_refused_even_with_the_token(url, agent):
    foreign = [
        {"Origin": "http://elsewhere.invalid"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "elsewhere.invalid", "Origin": "http://elsewhere.invalid"},
        {"Host": "[broken"},
    ]
    for headers in foreign:
        assert ask(url, "/operator", APPROVAL, SIGNED | headers)[0] == 403, headers
        assert ask(url, "/panels", headers=headers)[0] == 403, headers
    assert ask(url, "/", headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "iframe"})[0] == 403
    assert ask(url, "/", headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"})[0] == 200
    assert_only_a_good_request_gets_through(url, agent)


def test_a_host_name_can_be_allowed(serve):
    url = serve(host_names=["Console.Invalid"])
    assert ask(url, "/panels", headers={"Host": "console.invalid", "Origin": "https://console.invalid"})[0] == 200


def test_bad_requests_are_explained_and_not_sent(url, agent):
    for body, status, words in [
        (APPROVAL | {"plan_id": "p0"}, 409, "p0 is not the one"),
        ({"action": "approve", "by": "Ana"}, 400, "needs plan_id"),
        (APPROVAL | {"by": "  "}, 400, "by"),
        ({"action": "set-mode", "by": "Ana"}, 400, "action"),
        (["approve"], 400, "object"),
        (APPROVAL | {"by": "a" * 9000}, 413, "longer"),
    ]:
        answer = ask(url, "/operator", body)
        assert answer[0] == status
        assert words in answer[1]
    assert_only_a_good_request_gets_through(url, agent)


def test_a_stale_view_cannot_approve_but_can_stop(serve, agent):
    agent.say(plan(), awaiting(at_s=1_000_000))
    agent.flush()
    url = serve()
    assert ask(url, "/operator", APPROVAL) == (409, '{"text":"Not sent. View is stale."}')
    assert_only_a_good_request_gets_through(url, agent)


def test_silence_is_not_taken_for_consent(url, monkeypatch):
    monkeypatch.setattr("gridmend.console.desk.ANSWER_TIMEOUT_S", 0.1)
    status, text = ask(url, "/operator", APPROVAL)
    assert status == 409
    assert "has not answered" in text


def test_only_the_demo_strikes_faults(serve):
    struck, fault = [], {"element": "Line.Mill_Road"}
    real, demo = serve(), serve(strike=struck.append)
    assert ask(real, "/demo/strike", fault)[0] == ask(real, "/demo/repair", fault)[0] == 404
    assert ask(demo, "/demo/strike", fault, {})[0] == 401
    assert "Did you mean 'line.mill_road'" in ask(demo, "/demo/strike", {"element": "line.mil_road"})[1]
    assert ask(demo, "/demo/strike", fault)[0] == 200
    assert struck == ["line.mill_road"]


def test_unchanged_panels_are_not_sent_again(serve):
    url = serve()
    panels = json.loads(ask(url, "/panels")[1])["panels"]
    have = ",".join(panel["digest"] for name, panel in panels.items() if name != "plan")
    assert list(json.loads(ask(url, f"/panels?have={have}")[1])["panels"]) == ["plan"]


def test_a_weak_token_or_a_taken_port_is_refused(serve):
    with pytest.raises(InputError, match="at least 16"):
        serve(token="secret")
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="cannot listen"):
        serve(port=taken.getsockname()[1])


def test_the_command_serves_on_loopback_and_stops_cleanly(mosquitto, agent, tmp_path):
    port, token_file = free_port(), tmp_path / "token.txt"
    token_file.write_text(f"{TOKEN}\r\n", encoding="utf-16")  # as PowerShell saves it
    line = [sys.executable, "-m", "gridmend", "console", DEMO_SITE, "--listen", str(port), "--token-file", token_file]
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, text=True, env=os.environ | {"GRIDMEND_BROKER": mosquitto.url}
    ) as console:
        try:
            url = console.stdout.readline().strip()
            assert url == f"http://127.0.0.1:{port}/"
            wait_until(lambda: ask(url, "/")[0] == 200)
            assert_only_a_good_request_gets_through(url, agent)
        finally:
            console.send_signal(signal.SIGTERM)
    assert console.returncode == 0


def test_a_bad_address_is_named(mosquitto):
    result = gridmend("console", DEMO_SITE, "--broker", mosquitto.url, "--listen", "127.0.0.1:http")
    assert result.returncode == 2
    assert "--listen must be HOST:PORT" in result.stderr


def test_without_the_extra_the_console_says_how_to_get_it_and_reports_still_work(mosquitto, tmp_path):
    def without_extra(*arguments):
        script = (
            "import sys; sys.modules.update(starlette=None, uvicorn=None); from gridmend.cli.main import main; main()"
        )
        return subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, timeout=180)

    refused = without_extra("console", DEMO_SITE, "--broker", mosquitto.url)
    assert refused.returncode == 2
    assert "pip install '.[console]'" in refused.stderr
    assert "Traceback" not in refused.stderr
    report = tmp_path / "plan.html"
    assert without_extra("plan", DEMO_SITE, "--fault", "line.mill_road", "--report", report).returncode == 0
    assert "Fault on line.mill_road" in report.read_text(encoding="utf-8")


def test_tokens_are_given_and_taken_from_the_command_line(serve, tmp_path):
    operators = tmp_path / "operators.toml"
    first, second = (gridmend("token", "Ana", "--operators", operators).stdout.strip() for _ in range(2))
    url = serve(token=None, operators=operators)
    for token, status in ((first, 401), (second, 409)):  # there is no such alarm
        assert ask(url, "/acknowledge", {"alarm": "x"}, {"Authorization": f"Bearer {token}"})[0] == status
    with pytest.raises(InputError, match="not both"):
        serve(operators=operators)
    assert "It has Ana" in gridmend("token", "Anna", "--operators", operators, "--revoke").stderr
    operators.write_text('Ana = "a-token-in-the-clear"')
    assert ask(url, "/acknowledge", {"alarm": "x"}, {"Authorization": "Bearer a-token-in-the-clear"})[0] == 401
