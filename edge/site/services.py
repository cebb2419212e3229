"""The sections for the broker, InfluxDB and the local store."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar, Self
from urllib.parse import urlsplit

from pydantic import ConfigDict, Field, SecretStr, field_validator, model_validator

from edge.errors import InputError
from edge.site.base import Section

if TYPE_CHECKING:
    import ssl

MAX_SECRET_BYTES = 8192

Name = Annotated[str, Field(min_length=1, max_length=255)]
VariableName = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$", max_length=255)]
Days = Annotated[int, Field(ge=7, le=36500)]


class _Server(Section):
    """Credentials and TLS files. A secret `x` is given as `x`, `x_env` or `x_file`."""

    model_config = ConfigDict(hide_input_in_errors=True)
    heading: ClassVar[str]
    secret_keys: ClassVar[tuple[str, ...]] = ("password",)

    username: Name | None = None
    password: SecretStr | None = None
    password_env: VariableName | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    def secret(self, key: str) -> str | None:
        """Read afresh at each call, so that a rotated file is picked up."""
        plain, variable, path = self._sources(key)
        if variable is not None:
            if not os.environ.get(variable):
                raise InputError(f"{self.heading} {key}_env: the variable it names is not set; set it")
            return os.environ[variable]
        if path is not None:
            where = f"{self.heading} {key}_file: {path}"
            try:
                with path.open("rb") as file:
                    content = file.read(MAX_SECRET_BYTES + 1)
                text = content.decode("utf-8-sig").strip("\r\n")
            except OSError as error:
                raise InputError(f"{where}: {error.strerror}; give a file the agent can read") from None
            except UnicodeError:
                raise InputError(f"{where} is not UTF-8 text; save it as such") from None
            if not text or "\n" in text or len(content) > MAX_SECRET_BYTES:
                raise InputError(f"{where} must hold the {key} alone, on one line of at most 8 kB")
            return text
        return None if plain is None else plain.get_secret_value()

    def tls_context(self) -> "ssl.SSLContext":
        """Always verifies the server, against `ca_file` or else the system's authorities."""
        import ssl

        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise InputError(
                f"{self.heading} ca_file: {self.ca_file}: {error.strerror}; give a readable PEM certificate"
            ) from None
        try:
            if self.cert_file is not None:
                # The empty passphrase keeps OpenSSL from prompting for an encrypted key.
                context.load_cert_chain(self.cert_file, self.key_file, password=lambda: "")
        except OSError as error:
            raise InputError(
                f"{self.heading} cert_file: {self.cert_file}: {error.strerror}; give a PEM certificate, "
                "and its unencrypted key as key_file"
            ) from None
        return context

    def _sources(self, key: str) -> tuple[SecretStr | None, str | None, Path | None]:
        return getattr(self, key), getattr(self, f"{key}_env"), getattr(self, f"{key}_file")

    @model_validator(mode="after")
    def _credentials_are_whole(self) -> Self:
        for key in self.secret_keys:
            if sum(source is not None for source in self._sources(key)) > 1:
                raise ValueError(f"give only one of {key}, {key}_env and {key}_file")
        if self.username is None and any(source is not None for source in self._sources("password")):
            raise ValueError("a password needs a username; add one")
        if self.key_file is not None and self.cert_file is None:
            raise ValueError("key_file needs its certificate; add cert_file")
        return self


class Mqtt(_Server):
    heading: ClassVar[str] = "[mqtt]"

    host: Name = "127.0.0.1"
    port: int = Field(default=1883, ge=1, le=65535)
    tls: bool | None = None  # unset: on where ca_file or cert_file is given

    @property
    def uses_tls(self) -> bool:
        return bool(self.tls or self.ca_file or self.cert_file)

    @model_validator(mode="after")
    def _tls_is_meant(self) -> Self:
        if self.tls is False and self.uses_tls:
            raise ValueError("ca_file and cert_file need TLS; remove them, or set tls = true")
        return self


class Influxdb(_Server):
    heading: ClassVar[str] = "[influxdb]"
    secret_keys: ClassVar[tuple[str, ...]] = ("password", "token")

    url: str = "http://127.0.0.1:8086"
    bucket: Name = "microgrid"
    org: str | None = Field(default=None, max_length=255)
    token: SecretStr | None = None
    token_env: VariableName | None = None
    token_file: Path | None = None

    @field_validator("url")
    @classmethod
    def _url_is_plain(cls, url: str) -> str:
        try:
            parts = urlsplit(url)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable:
            raise ValueError('write the address like "http://127.0.0.1:8086"')
        if "@" in parts.netloc or parts.query or parts.fragment:
            raise ValueError("give the address alone; credentials go in token, or username and password")
        return url.rstrip("/")

    @model_validator(mode="after")
    def _tls_is_meant(self) -> Self:
        if (self.ca_file or self.cert_file) and urlsplit(self.url).scheme != "https":
            raise ValueError("ca_file and cert_file need TLS; remove them, or start url with https://")
        return self


class Storage(Section):
    path: Path = Path("state")
    commit_seconds: float = Field(default=1, ge=0.05, le=60)
    outbox_mb: float = Field(default=2000, ge=1, le=1e6)
    history_days: Days = 3660  # site history and prices
    detail_days: Days = 400  # energy by sensor, forecasts, plans and the audit log
