"""Writes the run log, if need be from a thread, so that a slow disk cannot hold up the supervisor."""

import contextlib
import os
import queue
import threading
import time
from collections.abc import Callable
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from mcap.writer import IndexType, Writer

from flexhost.controller.errors import InputError
from flexhost.controller.log.format import (
    COLUMNS,
    EVENTS,
    FORMAT,
    METADATA,
    TICKS,
    TRUTH,
    Bounds,
    Event,
    Header,
    schemas,
)
from flexhost.controller.loop.records import Mode, Phase, Records
from flexhost.controller.machine import Machine
from flexhost.controller.site import Site
from flexhost.models.base import Array

_BACKLOG = 1500  # blocks: about 10 s of a stalled disk
_DECIMALS = 12  # of derived values: a picometre
_PHASES = [phase.label for phase in Phase]
_Tick = msgspec.defstruct("_Tick", ["phase", *(column.key for column in COLUMNS)], gc=False)


def run_header(machine: Machine, site: Site) -> Header:
    rig, envelope, travel = machine.rig, machine.envelope, machine.envelope.travel
    return Header(
        format=FORMAT,
        version=version("flexhost"),
        started=datetime.now().astimezone().isoformat(timespec="seconds"),
        site=site.label,
        rig=rig.document(),
        calibration=rig.calibration.model_dump(mode="json", exclude_none=True) if rig.calibration else None,
        rate_hz=rig.rate,
        axes=machine.axes,
        actuator_count=rig.mechanism.actuator_count,
        actuator_unit=rig.actuators.unit,
        sensor_axes=rig.sensor.axes if rig.sensor else (),
        true_axes=site.witness.axes if site.witness else (),
        measured_by=machine.measured_by,
        limits=Bounds(
            envelope.noun, travel.factor, travel.unit, envelope.span, envelope.homed_reach, envelope.speed
        ),
    )


def new_log_path(name: str, folder: Path = Path("runs")) -> Path:
    """A path that no file has yet."""
    safe = "".join(letter if letter.isalnum() or letter in "-_" else "-" for letter in name)[:60]
    stem = f"{safe}-{datetime.now():%Y%m%d-%H%M%S}"
    path, copy = folder / f"{stem}.mcap", 1
    while path.exists():
        copy += 1
        path = folder / f"{stem}-{copy}.mcap"
    return path


def check_log_path(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists, and a log is never overwritten. Choose another name.")


class LogWriter:
    """After a failure to write, `failure` says why, and the rest of the run is not stored."""

    def __init__(self, path: Path, header: Header, background: bool) -> None:
        self.failure: str | None = None
        self._path, self._header = path, header
        self._encode = msgspec.json.Encoder(enc_hook=lambda value: value.tolist()).encode  # numpy values
        self._epoch = time.time_ns()
        self._dropped = 0
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("xb")
        except OSError as error:
            raise InputError(f"Cannot create the log {path}: {error.strerror}.") from error
        self._mcap = Writer(self._file, use_chunking=False, index_types=IndexType.METADATA)
        self._queue: queue.SimpleQueue[Callable[[], None] | None] | None = None
        self._submit(self._begin)
        if self.failure:
            self.close()
            raise InputError(self.failure)
        if background:
            self._queue = queue.SimpleQueue()
            self._thread = threading.Thread(target=self._work, name="flexhost-log", daemon=True)
            self._thread.start()

    def ticks(self, ticks: Records) -> None:
        if self._backlogged():
            self.count_dropped(len(ticks))
            return
        if self._dropped:
            self._report_dropped(float(ticks["time"][0]))
        self._submit(lambda: self._write_ticks(ticks))
        for row in np.flatnonzero(ticks["mode"] == Mode.ZERO.value):  # its aim is wider than a message's
            tick = ticks[row]
            self.event(float(tick["time"]), "home", "At home.", {"reference": tick["aim"].tolist()})

    def truth(self, rows: Array) -> None:
        def write() -> None:
            for now, *pose in rows.round(_DECIMALS).tolist():
                self._write(TRUTH, now, {"t_s": now, "pose": pose})

        if len(rows) and not self._backlogged():
            self._submit(write)

    def event(self, now: float, kind: str, message: str, details: dict[str, Any]) -> None:
        """Events are few, and never dropped."""
        if kind == "end" and self._dropped:
            self._report_dropped(now)
        self._submit(lambda: self._write(EVENTS, now, Event(now, kind, message, details)))

    def count_dropped(self, ticks: int) -> None:
        self._dropped += ticks

    def continue_in(self, path: Path) -> None:
        """From now on write to `path`, a copy of the log so far. Not for a background writer."""
        self._path = path
        with path.open("r+b") as copy:
            copy.seek(0, os.SEEK_END)
            os.dup2(copy.fileno(), self._file.fileno())

    def close(self) -> None:
        if self._queue is not None:
            self._queue.put(None)
            self._thread.join()
            self._queue = None
        self._submit(self._mcap.finish)
        self._submit(lambda: os.fsync(self._file.fileno()))
        with contextlib.suppress(OSError):
            self._file.close()

    def _begin(self) -> None:
        self._mcap.start(library=f"flexhost {self._header.version}")
        self._mcap.add_metadata(METADATA, {"header": self._encode(self._header).decode()})
        self._channels = {
            topic: self._mcap.register_channel(
                topic,
                "json",
                self._mcap.register_schema(f"flexhost.{topic[1:]}", "jsonschema", self._encode(schema)),
            )
            for topic, schema in schemas(self._header).items()
        }

    def _report_dropped(self, now: float) -> None:
        count, self._dropped = self._dropped, 0
        self.event(now, "dropped", f"{count} ticks ran but could not be logged in time.", {"ticks": count})

    def _backlogged(self) -> bool:
        return self._queue is not None and self._queue.qsize() >= _BACKLOG

    def _submit(self, write: Callable[[], None]) -> None:
        if self._queue is None:
            self._perform(write)
        else:
            self._queue.put(write)

    def _work(self) -> None:
        assert self._queue is not None
        while write := self._queue.get():
            self._perform(write)

    def _perform(self, write: Callable[[], None]) -> None:
        if self.failure is None:
            try:
                write()
                self._file.flush()  # once the kernel has it, it survives this process
            except OSError as error:
                self.failure = f"The log {self._path} cannot be written: {error.strerror}. Free some space."

    def _write_ticks(self, ticks: Records) -> None:
        columns: list[list[Any]] = [[_PHASES[phase] for phase in ticks["phase"].tolist()]]
        for column in COLUMNS:
            values, width = ticks[column.field], column.width(self._header)
            values = values if width is None else values[:, :width]
            columns.append((values if column.exact else values.round(_DECIMALS)).tolist())
        for row in zip(*columns, strict=True):
            self._write(TICKS, row[1], _Tick(*row))

    def _write(self, topic: str, now: float, message: Any) -> None:
        stamp = self._epoch + round(now * 1e9)
        self._mcap.add_message(self._channels[topic], stamp, self._encode(message), stamp)
