"""TLS, WebSockets, client certificates and passwords, against a real Mosquitto."""

import signal
import subprocess

import psutil
import pytest
from mcap.stream_reader import StreamReader

from h2sync import api
from h2sync.deploy.deployment import write_deployment
from h2sync.scenario import load
from h2sync.wire import Broker, BrokerError, SettingsError
from helpers.support import Mosquitto, assert_same_states, free_port, paper, program, write

PASSWORD = "Zq7secret p@ss/wörd#"
IN_URL = "Zq7secret%20p%40ss%2Fw%C3%B6rd%23"


def pair(**run):
    return paper(**run) | {"agents": {}, "graph": {"edges": [["a", "b"]]}}


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """A folder with a broker's certificate, and a password file and client keys by other tools."""
    folder = tmp_path_factory.mktemp("keys")
    write_deployment(load(pair()), folder)
    (folder / "passwords").touch(0o600)
    commands = [[program("mosquitto_passwd"), "-b", "passwords", "ada", PASSWORD]]
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=ada"
    for name, signer in ("client", "-CA authority/ca.crt -CAkey authority/ca.key"), ("alien", ""):
        words = f"{request} -keyout {name}.key -out {name}.crt {signer}".split()
        commands.append([program("openssl"), *words])
    locking = "pkey -in client.key -aes128 -passout pass:phrase -out locked.key"
    for command in [*commands, [program("openssl"), *locking.split()]]:
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture
def serve(keys, tmp_path):
    def make(scheme, *, certificates=False):
        lines = ["allow_anonymous false", "set_tcp_nodelay true", "socket_domain ipv4"]
        if scheme.startswith("ws"):
            lines += ["protocol websockets"]
        if scheme in ("mqtts", "wss"):
            lines += [f"certfile {keys}/broker/broker.crt", f"keyfile {keys}/broker/broker.key"]
        if certificates:
            lines += [f"cafile {keys}/authority/ca.crt", "require_certificate true"]
            lines += ["use_identity_as_username true"]
        else:
            lines += [f"password_file {keys}/passwords"]
        # Mosquitto 2.0 does not start with WebSockets alone.
        lines += [f"listener {free_port()} 127.0.0.1"]
        return Mosquitto(tmp_path, "\n".join(lines) + "\n")

    return make


async def connect(url, **access):
    async with api.Remote("demo", Broker.from_url(url, **access)) as remote:
        return await remote.status()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "source"),
    [("mqtt", "url"), ("mqtts", "file"), ("ws", "variable"), ("wss", "file in a variable")],
)
async def test_a_run_works_and_its_password_shows_nowhere(
    serve, keys, h2sync, tmp_path, scheme, source
):
    (tmp_path / "secret").write_text(PASSWORD + "\r\n", encoding="utf-8-sig")
    with serve(scheme) as broker:
        url = f"{scheme}://127.0.0.1:{broker.port}"
        options, variables = {
            "url": ([], {"H2SYNC_BROKER": url.replace("//", f"//ada:{IN_URL}@")}),
            "file": (["--password-file", "secret"], {}),
            "variable": ([], {"H2SYNC_PASSWORD": PASSWORD}),
            "file in a variable": ([], {"H2SYNC_PASSWORD_FILE": "secret"}),
        }[source]
        if source != "url":
            options += ["--broker", url, "--username", "ada"]
        if scheme in ("mqtts", "wss"):
            options += ["--ca", keys / "authority/ca.crt"]
        scenario = pair(clock="realtime", step=0.05, delay=4, duration="inf")
        arguments = write(tmp_path / "pair.json", scenario), "--json", "--out", "run.mcap"
        run = h2sync("run", *arguments, *options, env=variables)
        await run.says("disagreement")
        children = psutil.Process(run.pid).children(recursive=True)
        exposed = str([child.cmdline() for child in children])
        run.process.send_signal(signal.SIGINT)
        result = await run.json()
    assert len(children) >= 2
    assert result["steps"] > 0
    with (tmp_path / "run.mcap").open("rb") as file:
        # The file is compressed, so its bytes would not show the password.
        records = str(list(StreamReader(file).records))
    assert "hear their neighbours" in records
    assert "Zq7secret" not in exposed + run.stdout + run.stderr + records


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["mqtts", "wss"])
async def test_a_client_certificate_carries_a_run_with_wide_messages(serve, keys, scheme):
    # The manifest and the plans then span many TLS records and WebSocket frames.
    scenario = pair(duration=1) | {
        "disturbances": [{"agent": "a", "kind": "impulse", "value": [1e-3, 0], "at": 0.5}] * 900
    }
    files = {
        "ca": keys / "authority/ca.crt",
        "cert": keys / "client.crt",
        "key": keys / "client.key",
    }
    with serve(scheme, certificates=True) as server:
        broker = Broker.from_url(f"{scheme}://127.0.0.1:{server.port}", **files)
        async with api.Network(scenario, broker=broker) as network:
            assert_same_states(await network.result(), api.simulate(scenario))


@pytest.mark.parametrize("scheme", ["mqtts", "wss"])
@pytest.mark.parametrize("name", [None, "alien"])
async def test_a_missing_or_foreign_client_certificate_is_refused(serve, keys, scheme, name):
    files = {"cert": keys / f"{name}.crt", "key": keys / f"{name}.key"} if name else {}
    with serve(scheme, certificates=True) as broker, pytest.raises(BrokerError, match="--cert"):
        await connect(f"{scheme}://127.0.0.1:{broker.port}", ca=keys / "authority/ca.crt", **files)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["mqtts", "wss"])
async def test_the_broker_is_verified_unless_that_is_turned_off(serve, scheme):
    access = {"username": "ada", "password": PASSWORD}
    with serve(scheme) as broker:
        url = f"{scheme}://127.0.0.1:{broker.port}"
        with pytest.raises(BrokerError, match="is not trusted"):
            await connect(url, **access)
        assert (await connect(url, insecure=True, **access))["coordinator"] == "offline"


async def test_a_trusted_certificate_for_another_name_is_refused(keys, tmp_path):
    settings = f"certfile {keys}/client.crt\nkeyfile {keys}/client.key\nallow_anonymous true\n"
    with Mosquitto(tmp_path, settings) as broker, pytest.raises(BrokerError, match="mismatch"):
        await connect(f"mqtts://127.0.0.1:{broker.port}", ca=keys / "authority/ca.crt")


@pytest.mark.parametrize("scheme", ["mqtt", "ws"])
async def test_a_wrong_password_is_refused_without_being_shown(serve, scheme):
    with serve(scheme) as broker, pytest.raises(BrokerError, match="refused user 'ada'") as caught:
        await connect(f"{scheme}://ada:Zq7wrong@127.0.0.1:{broker.port}")
    assert "Zq7wrong" not in str(caught.value)


@pytest.mark.parametrize(
    "url",
    [
        "mqtt://ada:Zq7/x@localhost",
        "mqtt://ada:Zq7#x@localhost",
        "ws://ada:123/Zq7@localhost",
        "mqtt://Zq7:123?x@localhost",
        "http://ada:Zq7@localhost",
        "mqtt://ada:Zq7@[localhost",
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(SettingsError, match="URL") as caught:
        Broker.from_url(url)
    assert "zq7" not in str(caught.value).lower()


@pytest.mark.parametrize(
    ("url", "files", "said"),
    [
        ("mqtt://localhost", {"ca": "authority/ca.crt"}, "is not encrypted: use mqtts://"),
        ("mqtts://localhost", {"ca": "absent"}, "absent: No such file"),
        ("mqtts://localhost", {"ca": "passwords"}, "passwords: it holds no certificate"),
        ("mqtts://localhost", {"key": "client.key"}, "a key needs its certificate"),
        ("mqtts://localhost", {"cert": "client.crt", "key": "alien.key"}, "does not belong"),
        ("mqtts://localhost", {"cert": "client.crt", "key": "locked.key"}, "has a passphrase"),
        ("mqtts://localhost", {"cert": "client.crt"}, "both must be PEM"),
        ("mqtt://ada@localhost", {"password_file": "absent"}, "cannot read the password file"),
        ("mqtt://localhost", {"password_file": "passwords"}, "a password needs a user"),
    ],
)
def test_a_file_that_cannot_be_used_is_named_with_the_cause(keys, url, files, said):
    with pytest.raises(SettingsError, match=said):
        Broker.from_url(url, **{option: keys / name for option, name in files.items()})


def test_a_broker_prints_without_its_password():
    broker = Broker.from_url(f"mqtt://ada:{IN_URL}@localhost")
    assert broker.password == PASSWORD
    assert "Zq7" not in f"{broker} {broker!r}"
