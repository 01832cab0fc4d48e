"""Under default settings, no token, run or log goes where it should not."""

import re

import pytest
import requests

import umfast
from helpers import ROOT, serving
from mock_server import MockServer
from programs import described
from umfast_client.sources.connection import Connection
from umfast_server.admission import Admission
from umfast_server.running import ServerOptions, in_background
from umfast_server.targets import Recipe

QUERY = {"name": "donut", "input": [[1, 2]]}


@pytest.fixture(scope="module")
def url():
    with in_background([Recipe("donut").target()], ServerOptions(origins=["https://lab.example"])) as url:
        yield url


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://stranger.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://localhost.stranger.example"}, 403),
        ({"Host": "stranger.example:4242"}, 403),
        ({"Host": "stranger.example", "Origin": "http://stranger.example", "X-Forwarded-For": "127.0.0.1"}, 403),
        ({"Origin": "http://localhost:8888"}, 200),
        ({"Origin": "https://lab.example", "Host": "lab.example"}, 200),
        ({"Host": "[::1]:4242"}, 200),
        ({"Host": "host.docker.internal:4242"}, 200),
        ({"Host": "proxy.example", "X-Forwarded-For": "127.0.0.1"}, 200),
    ],
)
def test_a_foreign_web_page_cannot_run_a_model(headers, status, url):
    assert requests.post(f"{url}/Evaluate", json=QUERY, headers=headers).status_code == status


def test_an_allowed_page_may_read_the_replies(url):
    asking = {"Origin": "https://lab.example", "Access-Control-Request-Method": "POST"}
    reply = requests.options(f"{url}/Evaluate", headers=asking)
    assert reply.headers["Access-Control-Allow-Origin"] == asking["Origin"]


def test_a_container_takes_any_host_but_no_foreign_page():
    container = Admission("0.0.0.0")
    assert container.refusal("/Evaluate", {b"host": b"model-1:4242"}) is None
    assert container.refusal("/Evaluate", {b"host": b"localhost", b"origin": b"https://stranger.example"}).status == 403


@pytest.mark.parametrize(
    ("host", "named", "is_sent"),
    [("127.0.0.1", "", True), ("127.0.0.1.example", "", False), ("model.example", "a, *.example", True)],
)
def test_the_token_goes_only_where_the_user_has_named(host, named, is_sent, monkeypatch):
    monkeypatch.setenv("UMFAST_TOKEN", "secret")
    monkeypatch.setenv("UMFAST_TOKEN_HOSTS", named)
    headers = Connection(f"http://{host}:4242", None)._template.headers  # Every request is a copy of this one.
    assert headers.get("Authorization") == ("Bearer secret" if is_sent else None)


@pytest.mark.parametrize("through_a_stand_in", [False, True])
def test_a_programs_folder_and_log_stay_on_the_server(through_a_stand_in, tmp_path, scratch, capsys):
    target = described(tmp_path, exit=1)
    with umfast.accelerate(target, atol=1) as fast, serving(fast if through_a_stand_in else target) as url:
        reply = requests.post(f"{url}/Evaluate", json={"name": "wave", "input": [[0.1, 0.2]]}).text
    assert "exit code 1" in reply
    assert "singular" not in reply
    assert str(scratch) not in reply
    assert re.search(f"{re.escape(str(scratch))}.*the matrix is singular", capsys.readouterr().err)


def test_the_manual_publishes_ports_on_loopback():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    published = [port for page in pages for port in re.findall(r"docker run.* -p (\S+)", page.read_text("utf-8"))]
    assert set(published) == {"127.0.0.1:4242:4242"}


def test_the_load_balancers_wrapped_refusal_costs_one_job():
    wrapped = 500, "", {"EXCEPTION_WHAT": "Model server returned error of type InvalidInput, message: too deep"}
    with MockServer(lambda route, body: wrapped if route == "/Evaluate" else None) as server:
        with pytest.warns(umfast.UmfastWarning, match="impossible"):
            umfast.evaluate(server.url, [[0.1, 0.2]])
    assert [path for path, _ in server.requests].count("/Evaluate") == 1


def test_the_port_that_kubernetes_sets_is_passed_over(cli, monkeypatch):
    ports = []
    monkeypatch.setattr("umfast.serve", lambda targets, host, port, **_: ports.append(port))
    for text in ("tcp://10.96.0.7:80", "5000"):
        monkeypatch.setenv("UMFAST_PORT", text)
        cli("serve", "donut")
    assert ports == [4242, 5000]


def test_the_image_starts_with_an_init():
    assert 'ENTRYPOINT ["tini", "--", "entrypoint"]' in (ROOT / "docker" / "Dockerfile").read_text()
