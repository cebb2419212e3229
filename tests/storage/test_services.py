import pytest
from pydantic import ValidationError

from edge.errors import InputError
from edge.site.services import Influxdb, Mqtt


def test_a_secret_comes_from_the_site_file_the_environment_or_a_file(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGE_TEST_TOKEN", "hunter2")
    (tmp_path / "token").write_bytes(b"\xef\xbb\xbfhunter2\r\n")
    for source in (
        {"token": "hunter2"},
        {"token_env": "EDGE_TEST_TOKEN"},
        {"token_file": tmp_path / "token"},
    ):
        section = Influxdb(**source)
        assert (section.secret("token"), section.secret("password")) == ("hunter2", None)
        assert "hunter2" not in repr(section) + section.model_dump_json()


@pytest.mark.parametrize(
    ("section", "keys", "words"),
    [
        (Mqtt, {"password": "hunter2"}, "needs a username"),
        (Mqtt, {"username": "a", "password": "hunter2", "password_env": "X"}, "only one of"),
        (Mqtt, {"tls": False, "ca_file": "ca.pem"}, "need TLS"),
        (Influxdb, {"url": "http://a:hunter2@127.0.0.1"}, "address alone"),
        (Influxdb, {"url": "127.0.0.1:8086"}, "write the address like"),
    ],
)
def test_mistakes_are_named_without_the_secret(section, keys, words):
    with pytest.raises(ValidationError, match=words) as caught:
        section(**keys)
    assert "hunter2" not in str(caught.value)


def test_what_is_missing_is_named_by_its_key(tmp_path):
    with pytest.raises(InputError, match=r"\[influxdb\] token_env"):
        Influxdb(token_env="EDGE_TEST_UNSET").secret("token")
    with pytest.raises(InputError, match=r"\[mqtt\] password_file"):
        Mqtt(username="a", password_file=tmp_path / "none").secret("password")
    with pytest.raises(InputError, match=r"\[mqtt\] ca_file"):
        Mqtt(ca_file=tmp_path / "none").tls_context()
