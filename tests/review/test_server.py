import json
import socket
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil
import pytest
from reviewing import served
from support import dpqc, objects_of, write_series

from dpqc_dask import ingest, reprocess

SAVING = {"sites": ["SIMA"], "change": {"rh.min": 0.9}}


@pytest.fixture(scope="module")
def review(tmp_path_factory):
    """A read-only one, and its folder."""
    folder = tmp_path_factory.mktemp("review")
    reprocess(write_series(folder / "radar", 2), folder / "out.zarr", workers=0)
    with served("out.zarr", "--read-only", cwd=folder) as address:
        yield urlsplit(address), folder


def send(address, path, body=None, query=None, **headers):
    connection = HTTPConnection(address.netloc, timeout=120)
    data = body if body is None or isinstance(body, bytes) else json.dumps(body)
    connection.request("GET" if body is None else "POST", f"{path}?{query or address.query}", data, headers)
    reply = connection.getresponse()
    return reply.status, reply.read().decode()


@pytest.mark.parametrize(("path", "body"), [("/", None), ("/page.js", None), ("/api/state", {}), ("/api/view", {})])
def test_every_request_needs_the_token_and_the_pages_own_host_and_origin(review, path, body):
    address, _ = review
    assert send(address, path, body)[0] == 200
    assert send(address, path, body, Host="localhost:9999", Origin="http://localhost:9999")[0] == 200  # a tunnel
    for wrong in (
        {"query": "x=1"}, {"query": address.query[:-1]}, {"query": "token=%C3%A9"}, {"Host": "example.org"},
        {"Host": f"127.0.0.1.example.org:{address.port}"}, {"Origin": "http://example.org"}, {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
    ):  # fmt: skip
        status, text = send(address, path, body, **wrong)
        assert status == 403, wrong
        assert "SIMA" not in text
        assert address.query.removeprefix("token=") not in text


def test_it_listens_on_loopback_alone_and_serves_only_its_own_files(review):
    address, _ = review
    listening = [one.laddr for child in psutil.Process().children() for one in child.net_connections() if one.laddr]
    assert {ip for ip, port in listening if port == address.port} == {"127.0.0.1"}
    for path in ("/../server.py", "/%2e%2e/server.py", "//etc/passwd", "/out.zarr/zarr.json"):
        assert send(address, path)[0] == 404
    assert send(address, "/api/close", {})[0] == 404


def test_read_only_tries_but_writes_nothing(review):
    address, folder = review
    before = objects_of(folder)
    assert json.loads(send(address, "/api/effect", {"change": {"rh.min": 0.99}})[1])["volume"]["lost"] > 0
    for name, body in (("save", SAVING), ("redo", {}), ("undo", {})):
        assert send(address, f"/api/{name}", body) == (403, '{"error": "this review was started with --read-only"}')
    assert objects_of(folder) == before


@pytest.mark.parametrize(
    ("name", "body", "cause"),
    [
        ("view", b"{", "not JSON"),
        ("view", {"site": "SIMX"}, "did you mean 'SIMA'"),
        ("view", {"time": "noon"}, "cannot read 'noon'"),
        ("view", {"size": [10**6, 10**6]}, "size[0]"),
        ("view", {"map": [1, 1, 0, 5]}, "no area"),
        ("effect", {"change": {"rh.mni": 1}}, "did you mean 'rh.min'"),
        ("effect", {"change": {"radar": {"id": "X"}}}, "acts before the tests"),
    ],
)
def test_a_bad_request_gets_its_cause(review, name, body, cause):
    status, text = send(review[0], f"/api/{name}", body)
    assert status == 400
    assert cause in text


def test_what_cannot_be_reviewed_is_refused_at_once(review, tmp_path):
    store, radar = review[1] / "out.zarr", review[1] / "radar"
    ingest(radar, tmp_path / "raw.zarr", workers=0)
    (tmp_path / "bad.toml").write_text("windows = [")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for arguments, cause in (
            ([tmp_path / "raw.zarr"], "is a raw store"),
            ([store, "--catalog", tmp_path / "bad.toml"], "bad.toml: not valid TOML"),
            ([store, "--port", taken.getsockname()[1]], "in use"),
        ):
            assert cause in dpqc("review", "--port", 0, *arguments, status=2).stderr
