"""The page's HTTP server."""

from aiohttp import web

from edge.errors import InputError
from edge.hmi.source import Source


class PageServer:
    """Listens as [web] says at `start`. `token` stands in where that section gives none, as in the demo."""

    def __init__(self, source: Source, token: str | None = None) -> None:
        self._source, self._token = source, token
        self._runner: web.AppRunner | None = None
        self.url = ""

    @property
    def sign_in_url(self) -> str:
        """For the demo to print: opening it signs in with the `token` given here."""
        return f"{self.url}#token={self._token}" if self._token else self.url

    async def start(self) -> None:
        """Raises InputError if the port is taken or [web] cannot be used."""
        settings = self._source.live().site.web
        self._runner = web.AppRunner(web.Application(), access_log=None)
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, settings.host, settings.port).start()
        except OSError as error:
            await self.stop()
            raise InputError(f"[web] port {settings.port}: {error.strerror}; choose another") from None
        self.url = f"http://{settings.host}:{self._runner.addresses[0][1]}/"

    async def stop(self) -> None:
        if self._runner is not None:
            await self._runner.cleanup()
        self._runner = None
