"""An InfluxDB 1.x on loopback for the demo and for tests."""

import base64
import http.client
import json
import re
import ssl
import subprocess
from functools import cache
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlencode

from brokers.process import LOOPBACK, LocalServer, ServerError, find_program, free_port

_CONFIG = """\
reporting-disabled = true
reporting-enabled = false  # Debian's name for it
bind-address = "{host}:{backup_port}"

[meta]
dir = {meta}

[data]
dir = {data}
wal-dir = {wal}
query-log-enabled = false

[monitor]
store-enabled = false

[logging]
level = "warn"
suppress-logo = true

[http]
bind-address = "{host}:{port}"
log-enabled = false
auth-enabled = {auth}
https-enabled = {https}
https-certificate = {certificate}
https-private-key = {key}
"""


@cache
def influxd_available() -> bool:
    """Whether an `influxd` of the 1.x line is installed; later ones are set up differently."""
    program = find_program("influxd")
    if program is None:
        return False
    try:
        answer = subprocess.run([program, "version"], capture_output=True, text=True, timeout=60, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return re.search(r"InfluxDB v?1\.", answer.stdout) is not None


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


class LocalInfluxDb(LocalServer):
    """`tls` is (certificate file, key file); `auth` is the (name, password) of an administrator to create."""

    def __init__(
        self,
        folder: Path | str,
        port: int | None = None,
        *,
        database: str = "microgrid",
        tls: tuple[Path, Path] | None = None,
        auth: tuple[str, str] | None = None,
    ) -> None:
        super().__init__("influxd", folder, port)
        self.database = database
        self.url = f"{'https' if tls else 'http'}://{LOOPBACK}:{self.port}"
        self._tls = tls
        self._auth = auth
        self._set_up = False

    def start(self) -> Self:
        super().start()
        if not self._set_up:
            if self._auth:
                name, password = _quoted(self._auth[0], '"'), _quoted(self._auth[1], "'")
                self.query(f"CREATE USER {name} WITH PASSWORD {password} WITH ALL PRIVILEGES")
            self.query("CREATE DATABASE " + _quoted(self.database, '"'))
            self._set_up = True
        return self

    def query(self, influxql: str, epoch: str = "ms") -> list[dict[str, Any]]:
        """Each row as a dict of its columns and GROUP BY tags, with `time` in the unit `epoch`."""
        status, body = self._post("/query", {"q": influxql, "db": self.database, "epoch": epoch})
        if status != http.HTTPStatus.OK:
            raise ServerError(f"InfluxDB answered {status}: {body.decode(errors='replace').strip()}")
        rows = []
        for result in json.loads(body).get("results", ()):
            if "error" in result:
                raise ServerError(f"InfluxDB refused the query: {result['error']}")
            for series in result.get("series", ()):
                for values in series.get("values", ()):
                    rows.append(series.get("tags", {}) | dict(zip(series["columns"], values, strict=True)))
        return rows

    def _post(self, path: str, form: dict[str, str]) -> tuple[int, bytes]:
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        if self._auth:
            headers["Authorization"] = "Basic " + base64.b64encode(":".join(self._auth).encode()).decode()
        connection = http.client.HTTPConnection(LOOPBACK, self.port, timeout=60)
        if self._tls:
            # Trust exactly the certificate that this server was given, whoever signed it.
            context = ssl.create_default_context(cafile=self._tls[0])
            context.check_hostname = False
            context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
            connection = http.client.HTTPSConnection(LOOPBACK, self.port, timeout=60, context=context)
        try:
            connection.request("POST", path, urlencode(form), headers)
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()

    def _prepare(self) -> list[str]:
        program = find_program("influxd")
        if program is None or not influxd_available():
            raise ServerError("InfluxDB 1.x is not installed; install the package `influxdb`")
        certificate, key = (Path(path).resolve() for path in self._tls) if self._tls else ("", "")
        paths = {name: self.folder / name for name in ("meta", "data", "wal")}
        texts = {**paths, "certificate": certificate, "key": key}
        config = _CONFIG.format(
            host=LOOPBACK,
            port=self.port,
            backup_port=free_port(),
            auth=json.dumps(bool(self._auth)),
            https=json.dumps(bool(self._tls)),
            **{name: json.dumps(str(text), ensure_ascii=False) for name, text in texts.items()},
        )
        path = self.folder / "influxdb.conf"
        path.write_text(config, encoding="utf-8")
        return [program, "run", "-config", str(path)]
