import http.client
import json
import socket
import ssl
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from urllib.parse import quote

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from stirsense.commands.certificate import certificate as make_certificate
from stirsense.config import parse_config
from stirsense.config.http import HttpConfig
from stirsense.errors import ConfigError, StirsenseError
from stirsense.estimation.estimate import Estimate
from stirsense.offline.check import _warn_if_not_servable
from stirsense.runtime.demo import demo_config
from stirsense.supervision.verdicts import Cause
from stirsense.web import answers, estimates, guard, server
from tests.web.scripted import START

RESULT = {"unit": "r1", "time": START, "values": {"lab": 0.43}}
TOKEN = "a-long-enough-token"


@pytest.fixture
def off_loopback(monkeypatch):
    """The rules for an open address, while the socket stays on loopback."""
    monkeypatch.setattr(HttpConfig, "on_loopback", False)


def connect(service, head=b""):
    connection = socket.create_connection(("127.0.0.1", service.port), timeout=30)
    connection.sendall(head)
    return connection


def read_to_end(connection):
    data = b""
    with connection, suppress(ConnectionError):
        while chunk := connection.recv(65536):
            data += chunk
    return data


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize(
    ("host", "expected"),
    [
        ("127.0.0.1", True),
        ("::1", True),
        ("LocalHost", True),
        ("0.0.0.0", False),
        ("::", False),
        ("pc7", False),
    ],
)
def test_which_addresses_are_loopback(host, expected):
    assert HttpConfig(host=host).on_loopback is expected


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('allowed_hosts = ["http://pc7:8000"]', "http.allowed_hosts: 'http://pc7:8000' is not a host name"),
        ('certificate = "a.pem"', "http.private_key: is missing"),
        ('token_env = "A"\ntoken_file = "a"', "http.token_file: cannot go with"),
        ('token_env = "A"\nallow_writes_without_token = true', "http.allow_writes_without_token"),
    ],
)
def test_keys_that_do_not_fit_are_named(keys, words):
    with pytest.raises(ConfigError, match=words):
        parse_config(f"[http]\n{keys}")


def test_off_loopback_writes_are_off_until_opted_out_by_name(serve, off_loopback, caplog):
    client = serve().client
    assert client.get("/estimate").status_code == 200
    for response in (client.post("/lab", json=RESULT), client.delete("/lab?time=1")):
        assert response.status_code == 403
        assert "http.token_env" in response.json()["reason"]
    assert "has no token" in caplog.text
    assert serve(allow_writes_without_token=True).client.post("/lab", json=RESULT).status_code == 200


@pytest.mark.parametrize("encoding", [None, "utf-8", "utf-8-sig", "utf-16"])
def test_a_configured_token_is_needed_for_writes_only(serve, monkeypatch, tmp_path, encoding):
    monkeypatch.setenv("LAB_TOKEN", TOKEN)
    (tmp_path / "token").write_text(TOKEN + "\r\n", encoding=encoding)
    client = (serve(token_file=tmp_path / "token") if encoding else serve(token_env="LAB_TOKEN")).client
    for given in (b"", b"Bearer", b"Bearer \xe9", f"Bearer {TOKEN[:-1]}".encode(), TOKEN.encode()):
        assert client.post("/lab", json=RESULT, headers={b"Authorization": given}).status_code == 401
    assert client.get("/lab").json() == []
    assert client.post("/lab", json=RESULT, headers={"Authorization": f"Bearer {TOKEN}"}).status_code == 200
    assert client.delete("/lab", params={"time": START}).status_code == 401


def test_a_missing_or_short_token_stops_the_start_and_is_not_shown(serve, monkeypatch, tmp_path):
    with pytest.raises(ConfigError, match="NO_SUCH_TOKEN is not set"):
        serve(token_env="NO_SUCH_TOKEN")
    with pytest.raises(ConfigError, match="No such file"):
        serve(token_file=tmp_path / "absent")
    monkeypatch.setenv("LAB_TOKEN", "tooshort")
    with pytest.raises(ConfigError, match="16 to 1000") as error:
        serve(token_env="LAB_TOKEN")
    assert "tooshort" not in str(error.value)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Content-Type": "text/plain"}, 415),
        ({"Host": "other.example", "Origin": "http://other.example", "Sec-Fetch-Site": "same-origin"}, 403),
        ({"Host": "localhost:8000", "Origin": "http://localhost:8000"}, 200),
        ({"Origin": "https://proxy.example", "Sec-Fetch-Site": "same-origin"}, 200),
    ],
)
def test_only_our_own_page_may_write_from_a_browser(service, unit, headers, status):
    response = service.client.post("/lab", content=json.dumps(RESULT), headers=headers)
    assert response.status_code == status
    assert len(unit.lab) == (status == 200)
    assert "access-control-allow-origin" not in response.headers


def test_only_known_names_reach_the_service(serve):
    client = serve(allowed_hosts=["PC7.plant.example", "*.svc.example"]).client
    known = [
        "localhost",
        "10.1.2.3:80",
        "[::1]:8000",
        "pc7.Plant.example.:1",
        "a.svc.example",
        socket.gethostname(),
    ]
    unknown = ["other.example", "localhost.other.example", "127.0.0.1.other.example", "xsvc.example", "[", ""]
    statuses = [client.get("/estimate", headers={"Host": host}).status_code for host in known + unknown]
    assert statuses == [200] * len(known) + [403] * len(unknown)
    assert serve(allowed_hosts=["*"]).client.get("/estimate", headers={"Host": "any.example"}).is_success


def write_certificate(folder, expiry):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=test")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, datetime(2020, 1, 1), expiry)
    names = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    pem, files = (
        serialization.Encoding.PEM,
        {"certificate": folder / "c.pem", "private_key": folder / "k.pem"},
    )
    folder.mkdir()
    certificate = builder.add_extension(names, False).sign(key, hashes.SHA256())
    files["certificate"].write_bytes(certificate.public_bytes(pem))
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    files["private_key"].write_bytes(secret)
    return files


def test_tls_serves_and_reports_its_expiry(serve, tmp_path):
    expiry = (datetime.now(UTC) + timedelta(days=9)).replace(microsecond=0)
    files, other = write_certificate(tmp_path / "a", expiry), write_certificate(tmp_path / "b", expiry)
    service = serve(**files)
    trust = ssl.create_default_context(cafile=files["certificate"])
    lines = httpx.get(f"{service.url}/metrics", verify=trust, trust_env=False, timeout=30).text.splitlines()
    assert [float(line.split()[1]) for line in lines if 'role="http"' in line] == [expiry.timestamp()]
    with pytest.raises(httpx.TransportError):
        service.client.get(f"http://127.0.0.1:{service.port}/estimate")
    for wrong, words in [
        ({"private_key": other["private_key"]}, "not this certificate's"),
        ({"certificate": files["private_key"]}, "not a PEM certificate"),
        ({"certificate": tmp_path / "absent"}, "is missing"),
    ]:
        with pytest.raises(ConfigError, match=words):
            serve(**files | wrong)


def test_the_files_of_the_certificate_command_serve_https(serve, tmp_path):
    files = {"certificate": tmp_path / "a.der", "private_key": tmp_path / "a.key.pem"}
    make_certificate(str(tmp_path / "a"), ["localhost"])
    trust = ssl.create_default_context(cadata=files["certificate"].read_bytes())
    assert httpx.get(f"{serve(**files).url}/metrics", verify=trust, trust_env=False, timeout=30).is_success


def test_check_reports_a_certificate_that_serve_would_refuse(tmp_path):
    (tmp_path / "a").write_text("no certificate")
    http = HttpConfig(certificate=tmp_path / "a", private_key=tmp_path / "a")
    config = demo_config(1, 2, 3).model_copy(update={"http": http})
    with pytest.raises(ConfigError, match=r"http\.certificate: .* is not a PEM certificate"):
        _warn_if_not_servable(config, strict=True)


@pytest.mark.parametrize("protocol", [b"h2c", b"websocket"])
@pytest.mark.parametrize("is_chunked", [False, True])
@pytest.mark.parametrize("piece", [7, 10_000])
def test_an_offer_of_another_protocol_is_ignored(service, unit, protocol, is_chunked, piece):
    def request(body, connection):
        head = b"POST /units/r1/reset HTTP/1.1\r\nHost: localhost\r\nConnection: %s\r\nUpgrade: %s\r\n"
        chunked = b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n"
        rest = chunked if is_chunked else b"Content-Length: %d\r\n\r\n%s"
        return head % (connection, protocol) + rest % (len(body), body)

    keep = b'{"keep_parameters": true}'
    data = (
        request(keep, b"Upgrade, HTTP2-Settings")
        + request(b"{}", b"Upgrade")
        + request(keep, b"close, Upgrade")
    )
    connection = connect(service)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for start in range(0, len(data), piece):
        connection.sendall(data[start : start + piece])
        time.sleep(0.001)
    assert read_to_end(connection).count(b"HTTP/1.1 200") == 3 and unit.resets == [True, False, True]


@pytest.mark.parametrize("name", ["TI-101/PV", "/a//b/", "50% #1?", "x/reset"])
def test_any_sensor_can_be_taken_out_of_service(service, unit, name):
    unit.config = unit.config.model_copy(update={"sensors": {name: unit.config.sensors["T"]}})
    answer = service.client.put(f"/units/r1/sensors/{quote(name, safe='')}", json={"in_service": False})
    assert answer.json()["sensor"] == name and name in unit.out_of_service


def test_a_taken_port_is_named_and_a_freed_one_can_be_used_at_once(serve, service):
    with pytest.raises(StirsenseError, match=f"port {service.port}: Address already in use$"):
        serve(port=service.port)
    reader = connect(service, b"GET /stream HTTP/1.1\r\nHost: localhost\r\n\r\n")
    assert reader.recv(12) == b"HTTP/1.1 200"
    service.stop()
    read_to_end(reader)
    assert serve(port=service.port).client.get("/healthz").is_success


def test_large_requests_are_refused(service):
    assert service.client.post("/lab", content=b" " * 70_000).status_code == 413
    assert service.client.post("/lab", content=iter([b" " * 7_000] * 10)).status_code == 413
    endless = connect(service, b"GET /estimate HTTP/1.1\r\nCookie: " + b"a" * 70_000)
    assert b"up to 64 KiB" in read_to_end(endless)
    assert service.client.get("/estimate", headers={"Cookie": "a" * 30_000}).is_success


def test_requests_that_never_finish_are_dropped_but_a_busy_connection_is_kept(service, monkeypatch):
    monkeypatch.setattr(server, "HEAD_SECONDS", 1.0)
    monkeypatch.setattr(guard, "BODY_SECONDS", 0.5)
    whole = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
    silent, half, second = connect(service), connect(service, whole[:20]), connect(service, whole)
    no_body = connect(service, b"POST /lab HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{")
    second.recv(1000)
    second.sendall(whole[:20])
    kept = http.client.HTTPConnection("127.0.0.1", service.port, timeout=30)
    for _ in range(4):
        kept.request("GET", "/estimate")
        assert b'"good"' in kept.getresponse().read()
        time.sleep(0.5)
    kept.close()
    assert read_to_end(silent) == read_to_end(half) == b""
    assert b"HTTP/1.1" not in read_to_end(second)
    assert read_to_end(no_body).startswith(b"HTTP/1.1 408")


def test_a_stalled_reader_delays_nobody_and_loses_its_place(service, unit, monkeypatch):
    monkeypatch.setattr(server, "STALL_SECONDS", 0.5)
    monkeypatch.setattr(estimates, "MAX_STREAMS", 1)
    stalled = connect(service, b"GET /stream HTTP/1.1\r\nHost: localhost\r\n\r\n")
    assert stalled.recv(12) == b"HTTP/1.1 200"
    assert service.client.get("/stream").status_code == 429
    filler = "x" * 1_000_000  # soon fills the socket's buffers

    def stream_is_free_again():
        service.call(lambda: unit.step(cause=Cause.OVERLOADED))  # a good estimate shows no reason
        service.call(unit.publish, Estimate(unit.layout, unit.latest._row, filler))
        answer = service.client.get("/estimate").json()
        assert (answer["sequence"], answer["reason"]) == (unit.latest.sequence, filler)
        with service.client.stream("GET", "/stream") as response:
            return response.is_success

    with stalled:
        wait_for(stream_is_free_again)


def test_connections_past_the_limit_are_closed(service, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 2)
    assert service.client.get("/estimate").is_success
    with connect(service):
        assert read_to_end(connect(service)) == b""
        assert service.client.get("/estimate").is_success


def test_costly_requests_queue_only_so_far(service, unit, monkeypatch):
    monkeypatch.setattr(answers.Throttle, "WAITING", 1)
    forecast = unit.forecast

    async def slow(*args):
        if unit.latest.sequence == 0:
            await unit.changed()
        return await forecast(*args)

    unit.forecast = slow
    head = b"GET /forecast HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"
    callers = [connect(service, head) for _ in range(5)]
    assert service.client.get("/estimate").is_success
    service.call(unit.step)
    assert sorted(read_to_end(each)[9:12] for each in callers) == [b"200"] * 3 + [b"429"] * 2
