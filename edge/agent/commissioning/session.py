"""One check: connect, listen, judge. It publishes nothing and writes no register."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from edge.agent.commissioning import balance, doubts
from edge.agent.commissioning.hearing import SENSORS, Hearing, Trace
from edge.agent.commissioning.report import Attempt, Doubt, Finding, Report, Value
from edge.agent.devices import KINDS
from edge.links.mqtt import MqttLink
from edge.site.modbus import ModbusDevice
from edge.site.model import Site
from edge.site.services import Influxdb, Mqtt
from edge.storage.influx import probe

USUAL_LISTEN_S = 5.0
_LONGEST_UNASKED_S = 60.0
_CONNECT_S = 8.0
_STATUS_S = 0.5  # for the retained status to follow the subscription
_DISCOVERY_S = 15.0


@dataclass(frozen=True, slots=True)
class Options:
    listen_s: float | None = None  # None: until all that control needs was heard, or would be stale
    login: Mqtt | None = None  # another user's, in place of the agent's
    force: bool = False  # connect even where that may displace a running agent


async def try_site(site: Site, report: Report, options: Options) -> None:
    hearing = Hearing(site)
    influx = asyncio.create_task(_try_influxdb(site.influxdb)) if site.influxdb else None
    async with contextlib.AsyncExitStack() as stack:
        link = await _connect(site, hearing, report, options, stack)
        polls = bool(site.modbus_device)
        if link and polls:
            await _until(lambda: hearing.agent_state is not None, _STATUS_S)
            polls = options.force or hearing.agent_state in (None, "offline")
        if polls:
            polling = asyncio.create_task(hearing.devices.run())
            stack.push_async_callback(asyncio.wait, [polling])
            stack.push_async_callback(hearing.devices.close)

        def is_reachable(trace: Trace) -> bool:
            if isinstance(trace.entry, ModbusDevice):
                return polls and not any(
                    station.device is trace.entry and "link" in station.problems
                    for station in hearing.devices.stations
                )
            return link is not None

        started_s = time.monotonic()
        if link or polls:
            await _listen(site, hearing, options, link is not None, is_reachable)
        if polls:
            await _until(lambda: all(_was_tried(hearing, each) for each in site.modbus_device), _DISCOVERY_S)
        report.listened_s, now_s = round(time.monotonic() - started_s, 1), time.time()
        if link is not None:
            problem = link.problem or ("it dropped the connection" if link.counts["connects"] > 1 else None)
            report.connections.append(_broker_attempt(site.mqtt, problem is None, problem or "connected"))
            report.findings += doubts.absent(site, hearing)
        _add_modbus(hearing, report, polls)
        for trace in filter(is_reachable, hearing.of(*doubts.UNITS, *SENSORS)):
            report.findings += doubts.about_device(site, trace, report.listened_s, now_s)
        _judge_together(site, hearing, report, now_s)
    if influx is not None:
        report.connections.append(await influx)


async def _until(condition: Callable[[], bool], within_s: float) -> None:
    for _ in range(max(0, round(within_s / 0.02))):
        if condition():
            return
        await asyncio.sleep(0.02)


async def _connect(
    site: Site, hearing: Hearing, report: Report, options: Options, stack: contextlib.AsyncExitStack
) -> MqttLink | None:
    settings = options.login or site.mqtt
    if options.login is None and not options.force and _would_displace_agent(site):
        problem = (
            "not tried: on TLS ports a broker may tie the client id to the user, so the agent's login would "
            "cut it off and discard its queued readings; give --mqtt-username and --mqtt-password-file of "
            "a user who may read, or --force"
        )
        report.connections.append(_broker_attempt(settings, False, problem))
        return None
    client_id = f"check-{uuid.uuid4().hex[:12]}"
    link = MqttLink(settings, client_id, hearing.subscriptions, hearing.take, persistent=False, auto_ack=True)
    untried, running = link.problem, asyncio.create_task(link.run())
    stack.callback(running.cancel)
    await _until(lambda: link.problem != untried, _CONNECT_S)
    if link.connected:
        stack.push_async_callback(link.close)
        return link
    running.cancel()
    cure = "check that it runs, and host, port, TLS and the login in [mqtt]"
    report.connections.append(_broker_attempt(settings, False, f"{link.problem}; {cure}"))
    return None


def _would_displace_agent(site: Site) -> bool:
    """An agent that has never made its store has no session to lose."""
    mqtt = site.mqtt
    if not (mqtt.uses_tls and (mqtt.username or mqtt.cert_file)):
        return False
    try:
        return any(path.suffix == ".db" for path in site.storage.path.iterdir())
    except FileNotFoundError:
        return False
    except OSError:
        return True


def _broker_attempt(settings: Mqtt, ok: bool, detail: str) -> Attempt:
    address = f"{settings.host}:{settings.port}"
    return Attempt("broker", address, ok, detail.removeprefix(f"broker {address}: "))


async def _try_influxdb(settings: Influxdb) -> Attempt:
    problem = await asyncio.to_thread(probe, settings)
    return Attempt("InfluxDB", settings.url, problem is None, problem or f"can write to {settings.bucket}")


async def _listen(
    site: Site, hearing: Hearing, options: Options, has_broker: bool, is_reachable: Callable[[Trace], bool]
) -> None:
    def has_heard_all() -> bool:
        awaited = filter(is_reachable, hearing.of(*doubts.UNITS))
        all_named = not (has_broker and doubts.absent_kinds(site, hearing))
        return all_named and all(trace.live or trace.refusals for trace in awaited)

    await asyncio.sleep(options.listen_s or USUAL_LISTEN_S)
    if options.listen_s is None:
        await _until(
            has_heard_all, min(site.control.stale_after_seconds, _LONGEST_UNASKED_S) - USUAL_LISTEN_S
        )


def _was_tried(hearing: Hearing, device: ModbusDevice) -> bool:
    trace = hearing.trace(KINDS[device.kind], device.id)
    failed = any(each.device is device and "link" in each.problems for each in hearing.devices.stations)
    return bool(trace.live or trace.refusals or failed)


def _add_modbus(hearing: Hearing, report: Report, polled: bool) -> None:
    for station in hearing.devices.stations:
        device = station.device
        name = hearing.trace(KINDS[device.kind], device.id).name
        ok: bool | None = None
        detail = "not tried: the agent is running, and some devices take only one client; --force tries it"
        if polled:
            problem = station.problems.get("link") if _was_tried(hearing, device) else "no answer in time"
            ok, detail = problem is None, problem or station.description or ""
        report.connections.append(Attempt(name, device.where, ok, detail))
        if problem := station.problems.get("control"):
            trouble, _, cure = problem.partition("; ")
            report.findings.append(Finding(Doubt.CONTROL, name, trouble, cure))


def _judge_together(site: Site, hearing: Hearing, report: Report, now_s: float) -> None:
    report.findings += doubts.about_clocks(hearing, now_s)
    report.findings += balance.about_signs(site, hearing, now_s)
    report.findings += balance.about_balance(site, hearing)
    report.load_kw = balance.load_kw(site, hearing)
    for trace in hearing.of(*doubts.UNITS, *SENSORS):
        if reading := trace.live[-1] if trace.live else trace.retained:
            age_s = None if reading.retained else round(now_s - min(reading.ts_s, reading.received_s), 1)
            report.values.append(Value(trace.kind, trace.device, age_s, reading.fields))
    report.notes += _limits_of_the_check(site, hearing, report)


def _limits_of_the_check(site: Site, hearing: Hearing, report: Report) -> Iterator[str]:
    heard = {trace.device for trace in hearing.of(*SENSORS) if trace.live}
    named = [sensor.id for sensor in site.sensor] + [trace.device for trace in hearing.of(*SENSORS)]
    if report.listened_s and (unheard := [name for name in dict.fromkeys(named) if name not in heard]):
        more = f" and {len(unheard) - 10} more" if len(unheard) > 10 else ""
        yield f"Sensors not heard in {report.listened_s:g} s: {', '.join(unheard[:10])}{more}."
    for trace in hearing.of(*doubts.UNITS):
        idle_kw = 0.05 * doubts.rating_kw(site, trace)
        if trace.live and trace.kind != "grid" and abs(trace.typical()) < idle_kw:
            yield f"The {trace.name} was nearly idle, so its sign is unproven; check again while it works."
