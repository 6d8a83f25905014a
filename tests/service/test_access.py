"""TLS, client certificates and passwords, against a real Mosquitto."""

import os
import shutil
import subprocess

import pytest

from gridmend.files.errors import InputError
from gridmend.service.broker import Broker
from gridmend.service.link import Link
from tests.support.millbrook import gridmend
from tests.support.mosquitto import Mosquitto, free_port
from tests.support.rig import AgentProcess, quick_site

PASSWORD = "corrèct horse"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    if not shutil.which("openssl") or not shutil.which("mosquitto_passwd"):
        pytest.skip("openssl and mosquitto_passwd are needed")
    folder = tmp_path_factory.mktemp("keys")

    def certify(name, options):
        line = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -days 2 -subj /CN={name} {options}"
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
        subprocess.run([*line.split(), *files], cwd=folder, check=True, capture_output=True)

    signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
    certify("ca", "-nodes -addext keyUsage=keyCertSign")
    certify("stranger", "-nodes -addext keyUsage=keyCertSign")
    certify("broker", f"-nodes {signed} -addext subjectAltName=IP:127.0.0.1")
    certify("elsewhere", f"-nodes {signed} -addext subjectAltName=DNS:elsewhere.invalid")
    certify("agent", f"-nodes {signed}")
    certify("locked", f"-passout pass:phrase {signed}")
    subprocess.run(["mosquitto_passwd", "-c", "-b", folder / "users", "agent", PASSWORD], check=True)
    return folder


def tls_settings(keys, name="broker"):
    return f"cafile {keys}/ca.crt\ncertfile {keys}/{name}.crt\nkeyfile {keys}/{name}.key\n"


def connect(mosquitto, scheme="mqtts", **options):
    with Link(Broker.from_url(f"{scheme}://127.0.0.1:{mosquitto.port}", **options), "test") as link:
        return link.is_up


def test_the_broker_is_verified(tmp_path, keys):
    with Mosquitto(tmp_path, tls_settings(keys) + "allow_anonymous true") as mosquitto:
        assert connect(mosquitto, ca_file=keys / "ca.crt")
        for ca_file in (keys / "stranger.crt", None):
            with pytest.raises(InputError, match="its certificate is not trusted"):
                connect(mosquitto, ca_file=ca_file)
        with pytest.raises(InputError, match="may want TLS"):
            connect(mosquitto, "mqtt")


def test_a_certificate_for_another_host_is_refused(tmp_path, keys):
    settings = tls_settings(keys, "elsewhere") + "allow_anonymous true"
    with Mosquitto(tmp_path, settings) as mosquitto, pytest.raises(InputError, match="IP address mismatch"):
        connect(mosquitto, ca_file=keys / "ca.crt")


def test_a_client_certificate_logs_in(tmp_path, keys):
    with Mosquitto(tmp_path, tls_settings(keys) + "require_certificate true\nuse_identity_as_username true") as broker:
        assert connect(broker, ca_file=keys / "ca.crt", cert_file=keys / "agent.crt", key_file=keys / "agent.key")
        with pytest.raises(InputError, match="client certificate"):
            connect(broker, ca_file=keys / "ca.crt")


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"ca_file": "missing.crt"}, "missing.crt: No such file"),
        ({"ca_file": "agent.key"}, "cannot read CA certificates"),
        ({"cert_file": "agent.crt", "key_file": "broker.key"}, "cannot use the certificate"),
        ({"cert_file": "locked.crt", "key_file": "locked.key"}, "is encrypted"),
        ({"key_file": "agent.key"}, "needs --cert-file"),
    ],
)
def test_unusable_key_files_are_named(keys, files, cause):
    with pytest.raises(InputError, match=cause):
        Broker.from_url("mqtts://broker.example", **{option: keys / name for option, name in files.items()})


def test_certificates_with_a_plain_address_are_a_mistake(keys):
    with pytest.raises(InputError, match="Use mqtts://"):
        Broker.from_url("mqtt://broker.example", ca_file=keys / "ca.crt")


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n  \n"), ("utf-8-sig", "\r\n"), ("utf-16", "")])
def test_a_password_file_is_read_as_editors_save_it(tmp_path, keys, encoding, end):
    (tmp_path / "password").write_bytes((PASSWORD + end).encode(encoding))
    with Mosquitto(tmp_path, f"password_file {keys}/users") as mosquitto:
        options = ["--broker", mosquitto.url, "--username", "agent", "--password-file", tmp_path / "password"]
        assert "no agent for the site" in gridmend("status", "north", *options).stderr


def test_an_empty_password_file_is_named(tmp_path):
    (tmp_path / "password").touch()
    broker = f"mqtt://agent@127.0.0.1:{free_port()}"
    result = gridmend("status", "north", "--broker", broker, "--password-file", tmp_path / "password")
    assert result.returncode == 2
    assert "the first line must hold the password" in result.stderr


def test_a_wrong_password_is_refused_and_not_shown(tmp_path, keys):
    with Mosquitto(tmp_path, f"password_file {keys}/users") as mosquitto:
        environment = os.environ | {"GRIDMEND_USERNAME": "agent", "GRIDMEND_PASSWORD": "wrong-guess"}
        result = gridmend("status", "north", "--broker", mosquitto.url, env=environment)
    assert result.returncode == 2
    assert "not authorized" in result.stderr
    assert "wrong-guess" not in result.stderr + result.stdout


def test_the_agent_takes_everything_from_the_environment_and_logs_no_password(tmp_path, keys):
    settings = tls_settings(keys) + f"require_certificate true\npassword_file {keys}/users"
    with Mosquitto(tmp_path, settings) as mosquitto:
        options = {
            "SITE": quick_site(tmp_path),
            "STATE_DIR": tmp_path / "state",
            "BROKER": f"mqtts://127.0.0.1:{mosquitto.port}",
            "CA_FILE": keys / "ca.crt",
            "CERT_FILE": keys / "agent.crt",
            "KEY_FILE": keys / "agent.key",
            "USERNAME": "agent",
            "PASSWORD": PASSWORD,
            "MQTT_VERSION": "3.1.1",
            "LOG_LEVEL": "debug",
        }
        agent = AgentProcess([], {f"GRIDMEND_{name}": str(value) for name, value in options.items()})
        try:
            assert agent.wait_for_log("connected")["mqtt_version"] == "3.1.1"
        finally:
            agent.kill()
    assert "horse" not in "".join(agent.lines)
