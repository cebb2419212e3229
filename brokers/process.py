"""A server run as a child process, on loopback, that does not outlive its parent."""

import os
import shutil
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Self

LOOPBACK = "127.0.0.1"
_START_DEADLINE_S = 60
_STOP_DEADLINE_S = 15
_SYSTEM_FOLDERS = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin")  # off an ordinary user's PATH


class ServerError(RuntimeError):
    """A local server is missing, did not start, or refused a request."""


def find_program(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path=os.pathsep.join(_SYSTEM_FOLDERS))


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def _is_taken(port: int) -> bool:
    with socket.socket() as probe:
        if os.name == "posix":  # there it only overlooks connections that are closing
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            return True
    return False


def _guard(pid: int) -> subprocess.Popen[bytes] | None:
    """A shell that kills `pid` once our end of its pipe closes, which even `kill -9` brings about.

    Linux's parent-death signal would fire as soon as the *thread* that started the server ended.
    """
    if os.name != "posix":
        return None
    return subprocess.Popen(
        ["/bin/sh", "-c", 'read -r _; kill -9 "$0"', str(pid)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )


class LocalServer(ABC):
    """Keeps its files in `folder`, and can be stopped and started again on the same port."""

    host = LOOPBACK

    def __init__(self, name: str, folder: Path | str, port: int | None) -> None:
        self.name = name
        self.folder = Path(folder).resolve()
        self.port = port or free_port()
        self.log_path = self.folder / f"{name}.log"
        self._process: subprocess.Popen[bytes] | None = None
        self._guard: subprocess.Popen[bytes] | None = None

    @abstractmethod
    def _prepare(self) -> list[str]:
        """Write the configuration, and give the command line."""

    def _is_ready(self) -> bool:
        try:
            socket.create_connection((LOOPBACK, self.port), timeout=1).close()
        except OSError:
            return False
        return True

    @property
    def pid(self) -> int:
        if self._process is None:
            raise ServerError(f"{self.name} has not been started")
        return self._process.pid

    @property
    def running(self) -> bool:
        if self._process is not None and self._process.poll() is None:
            return True
        self._dismiss_guard()  # the process id is free for reuse now
        return False

    def start(self) -> Self:
        """Returns once the server answers."""
        if self.running:
            return self
        if _is_taken(self.port):
            raise ServerError(f"{self.name} cannot listen on port {self.port}, which is taken; use another")
        self.folder.mkdir(parents=True, exist_ok=True)
        command = self._prepare()
        with self.log_path.open("ab") as log:
            # In its own session, so that Ctrl-C leaves it up while its clients say goodbye.
            self._process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        self._guard = _guard(self._process.pid)
        deadline_s = time.monotonic() + _START_DEADLINE_S
        while not self._is_ready():
            if not self.running or time.monotonic() > deadline_s:
                self.kill()
                last_lines = self.log_path.read_text(errors="replace").splitlines()[-5:]
                raise ServerError(
                    "\n".join([f"{self.name} did not start; {self.log_path} ends:", *last_lines])
                )
            time.sleep(0.02)
        return self

    def stop(self) -> None:
        """Let the server save its state and end."""
        if self._process is not None and self.running:
            self._process.terminate()
            try:
                self._process.wait(_STOP_DEADLINE_S)
            except subprocess.TimeoutExpired:
                self._process.kill()
        self.kill()

    def kill(self) -> None:
        """End it at once, as a power cut would."""
        self._dismiss_guard()
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def _dismiss_guard(self) -> None:
        if self._guard is not None:
            self._guard.kill()
            self._guard.communicate()
            self._guard = None

    def __enter__(self) -> Self:
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_: object) -> None:
        self.stop()
