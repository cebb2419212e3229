"""The [web] section."""

import ipaddress
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import ConfigDict, Field, SecretStr, field_validator, model_validator

from edge.errors import InputError
from edge.site.base import Section
from edge.site.services import VariableName

if TYPE_CHECKING:
    import ssl

MIN_TOKEN_LENGTH = 16
MAX_TOKEN_LENGTH = 512

TokenKey = Literal["token", "read_token"]
_TOKEN_KEYS: tuple[TokenKey, ...] = ("token", "read_token")
_TOKEN = re.compile(rf"[!-~]{{{MIN_TOKEN_LENGTH},{MAX_TOKEN_LENGTH}}}")  # what a header can carry
_HostName = Annotated[str, Field(min_length=1, max_length=255)]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Web(Section):
    model_config = ConfigDict(hide_input_in_errors=True)

    host: _HostName = "127.0.0.1"
    port: int = Field(default=8080, ge=0, le=65535)
    token: SecretStr | None = None  # reads and commands
    token_env: VariableName | None = None
    token_file: Path | None = None
    read_token: SecretStr | None = None  # reads only
    read_token_env: VariableName | None = None
    read_token_file: Path | None = None
    allowed_hosts: tuple[_HostName, ...] = Field(default=(), max_length=32)  # a reverse proxy's names
    cert_file: Path | None = None
    key_file: Path | None = None

    @property
    def is_exposed(self) -> bool:
        """Other machines can reach the page, so reading needs a token too."""
        return not is_loopback(self.host) or bool(self.allowed_hosts)

    def secret(self, key: TokenKey) -> str | None:
        """Read afresh at each call, so that a rotated file is picked up."""
        plain, variable, path = self._sources(key)
        if variable is not None:
            where, text = f"{key}_env", os.environ.get(variable)
            if not text:
                raise InputError(f"[web] {where}: the variable it names is not set; set it")
        elif path is not None:
            where = f"{key}_file: {path}"
            try:
                with path.open(encoding="utf-8-sig", errors="replace") as file:
                    text = file.read(2 * MAX_TOKEN_LENGTH)
            except OSError as error:
                raise InputError(f"[web] {where}: {error.strerror}; give a file the agent can read") from None
        elif plain is not None:
            where, text = key, plain.get_secret_value()
        else:
            return None
        if not _TOKEN.fullmatch(text.strip()):
            raise InputError(
                f"[web] {where}: a token is {MIN_TOKEN_LENGTH} to {MAX_TOKEN_LENGTH} ASCII characters "
                "without spaces; make one with `openssl rand -hex 24`"
            )
        return text.strip()

    def tls_context(self) -> "ssl.SSLContext | None":
        if self.cert_file is None:
            return None
        import ssl

        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            # The empty passphrase keeps OpenSSL from prompting for an encrypted key.
            context.load_cert_chain(self.cert_file, self.key_file, password=lambda: "")
        except OSError as error:
            raise InputError(
                f"[web] cert_file: {self.cert_file}: {error.strerror}; give a PEM certificate, "
                "and its unencrypted key as key_file"
            ) from None
        return context

    def _sources(self, key: TokenKey) -> tuple[SecretStr | None, str | None, Path | None]:
        return getattr(self, key), getattr(self, f"{key}_env"), getattr(self, f"{key}_file")

    @field_validator("host")
    @classmethod
    def _host_is_an_address(cls, host: str) -> str:
        try:
            if host != "localhost":
                ipaddress.ip_address(host)
        except ValueError:
            raise ValueError('give an IP address of this machine, or "0.0.0.0" for all of them') from None
        return host

    @field_validator("allowed_hosts")
    @classmethod
    def _names_are_bare(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"[A-Za-z0-9_.-]+", name) for name in names):
            raise ValueError('give each name alone, like "energy.example.org": no scheme, port or *')
        return tuple(name.lower() for name in names)

    @model_validator(mode="after")
    def _credentials_are_whole(self) -> Self:
        given = {key: sum(source is not None for source in self._sources(key)) for key in _TOKEN_KEYS}
        for key, count in given.items():
            if count > 1:
                raise ValueError(f"give only one of {key}, {key}_env and {key}_file")
        if self.is_exposed and not any(given.values()):
            raise ValueError(
                "other machines can reach the page, so reading it needs a token; add token_file or token_env"
            )
        if self.key_file is not None and self.cert_file is None:
            raise ValueError("key_file needs its certificate; add cert_file")
        return self
