"""Reads a run log, whole or cut at any byte."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np
from mcap.exceptions import McapError
from mcap.records import Channel, DataEnd, Footer, Message, Metadata
from mcap.stream_reader import StreamReader
from numpy.typing import NDArray

from flexhost.controller.errors import InputError
from flexhost.controller.log.format import COLUMNS, EVENTS, FORMAT, METADATA, TICKS, TRUTH, Event, Header
from flexhost.controller.loop.records import Phase
from flexhost.models.base import Array

_BLOCK = 4096  # messages turned into arrays at a time
_LARGEST_RECORD = 64 << 20
_PHASES = {phase.label: int(phase) for phase in Phase}
_TYPES = {"number": float | None, "integer": int}
_Tick: Any = msgspec.defstruct(
    "_Tick", [("phase", str), *((c.key, _TYPES.get(c.shape, list[float | None])) for c in COLUMNS)], gc=False
)


class _Truth(msgspec.Struct, gc=False):
    t_s: float
    pose: list[float | None]


@dataclass(frozen=True)
class RunLog:
    path: Path
    header: Header
    ticks: dict[str, NDArray[Any]]  # by the fields of the loop's record, with `phase`
    truth: Array  # rows of time and pose
    events: list[Event]
    whole: bool  # whether the file runs to its end

    @property
    def status(self) -> str:
        end = self.event("end")
        return str(end.details["status"]) if end and self.whole else "incomplete"

    def event(self, kind: str) -> Event | None:
        """The last event of a kind."""
        return next((event for event in reversed(self.events) if event.kind == kind), None)


def read_log(path: str | Path) -> RunLog:
    try:
        with Path(path).open("rb") as file:
            return _read(Path(path), file)
    except OSError as error:
        raise InputError(f"Cannot read the log {path}: {error.strerror}.") from error


def _read(path: Path, file: BinaryIO) -> RunLog:
    records = _records(file)
    header = _header(path, records)
    decoders = {
        topic: msgspec.json.Decoder(kind)
        for topic, kind in ((TICKS, _Tick), (TRUTH, _Truth), (EVENTS, Event))
    }
    topics: dict[int, str] = {}
    messages: dict[str, list[Any]] = {topic: [] for topic in decoders}
    blocks, truth, whole = [], [], False

    def convert() -> None:
        blocks.append(_arrays(messages[TICKS], header))
        rows = [[message.t_s, *message.pose] for message in messages[TRUTH]]
        truth.append(np.array(rows, dtype=float).reshape(-1, 1 + len(header.true_axes)))
        messages[TICKS], messages[TRUTH] = [], []

    for record in records:
        if isinstance(record, Message) and (topic := topics.get(record.channel_id)) in decoders:
            try:
                messages[topic].append(decoders[topic].decode(record.data))
            except (msgspec.DecodeError, UnicodeDecodeError):
                break
            if len(messages[TICKS]) == _BLOCK:
                convert()
        elif isinstance(record, Channel):
            topics[record.id] = record.topic
        elif isinstance(record, DataEnd | Footer):
            whole = True
    convert()
    ticks = {field: np.concatenate([block[field] for block in blocks]) for field in blocks[0]}
    return RunLog(path, header, ticks, np.concatenate(truth), messages[EVENTS], whole)


def _records(file: BinaryIO) -> Iterator[Any]:
    """Every record up to the first that is cut or damaged."""
    try:
        yield from StreamReader(file, record_size_limit=_LARGEST_RECORD).records
    except (McapError, struct.error, ValueError, OverflowError, MemoryError):
        return


def _header(path: Path, records: Iterator[Any]) -> Header:
    for record in records:
        if isinstance(record, Metadata) and record.name == METADATA:
            try:
                document = msgspec.json.decode(record.metadata["header"])
                if document["format"] > FORMAT:
                    raise InputError(
                        f"{path} has log format {document['format']}. Upgrade flexhost to read it."
                    )
                return msgspec.convert(document, Header)
            except (msgspec.DecodeError, KeyError, TypeError):
                break
        if isinstance(record, Message):
            break
    raise InputError(f"{path} is not a flexhost log, or was cut short before the run began.")


def _arrays(ticks: list[Any], header: Header) -> dict[str, NDArray[Any]]:
    arrays = {"phase": np.array([_PHASES.get(tick.phase, Phase.HOLD) for tick in ticks], dtype=np.int8)}
    for column in COLUMNS:
        values = np.array(
            [getattr(tick, column.key) for tick in ticks], int if column.shape == "integer" else float
        )
        width = column.width(header)
        arrays[column.field] = values if width is None else values.reshape(len(ticks), width)
    return arrays
