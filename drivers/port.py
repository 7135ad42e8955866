"""The `Port` seam, and its implementation on a serial device."""

import contextlib
import errno
import io
import os
import select
import time
from collections.abc import Callable
from typing import Protocol

import serial

from flexhost.drivers.errors import DeviceError, DeviceFault

BITS_PER_BYTE = 10  # 8N1
_LARGEST_READ = 65536


class Port(Protocol):
    """A byte stream. Every method but `close` raises `DeviceFault("port-lost")` once it is unplugged."""

    name: str
    baud: int

    def set_baud(self, baud: int) -> None: ...

    def write(self, data: bytes) -> None:
        """Queue `data` in one piece, without waiting for the wire."""

    def read(self, deadline: float = 0.0) -> bytes:
        """All bytes that have arrived. With none, wait for some until `deadline` on the rig's clock."""

    def close(self) -> None: ...


class SerialPort:
    """A serial device, locked against a second flexhost for as long as it is open."""

    def __init__(self, name: str, baud: int) -> None:
        self.name = name
        self.baud = baud
        try:
            # An inter-byte timeout makes a tty tell "nothing yet" from "hung up", so `read` needs one call.
            self._serial = serial.Serial(name, baud, timeout=0, inter_byte_timeout=0, exclusive=True)
        except (OSError, ValueError) as error:
            raise DeviceError(_explain(name, error)) from error
        # An FTDI adapter holds replies back for 16 ms after every replug. Any user may ask for 1 ms instead.
        with contextlib.suppress(ValueError, NotImplementedError):  # ptys and most other adapters refuse
            self._serial.set_low_latency_mode(True)
        self._fd = self._serial.fileno()
        self._read: Callable[[int], bytes | None] = io.FileIO(self._fd, closefd=False).read

    def set_baud(self, baud: int) -> None:
        try:
            self._serial.baudrate = self.baud = baud
        except ValueError as error:
            raise DeviceError(f"Port {self.name} cannot run at {baud} baud.") from error
        except OSError as error:
            raise lost(self.name) from error

    def write(self, data: bytes) -> None:
        try:
            written = os.write(self._fd, data)
        except BlockingIOError:
            written = 0
        except OSError as error:
            raise lost(self.name) from error
        if written < len(data):
            raise DeviceFault("port-lost", f"Port {self.name} no longer accepts bytes. Check its cable.")

    def read(self, deadline: float = 0.0) -> bytes:
        try:
            if data := self._read(_LARGEST_READ):
                return data
            if data is None and not deadline:
                return b""
            if not select.select((self._fd,), (), (), max(0.0, deadline - time.monotonic()))[0]:
                return b""
            data = self._read(_LARGEST_READ)
        except OSError as error:
            raise lost(self.name) from error
        if data == b"":  # readable yet empty is how a tty says that it has hung up
            raise lost(self.name)
        return data or b""

    def close(self) -> None:
        self._serial.close()


class UnpluggedPort:
    """Stands in for one port that cannot be opened, so that a driver can still stop its other units."""

    def __init__(self, name: str, baud: int) -> None:
        self.name = name
        self.baud = baud

    def set_baud(self, baud: int) -> None:
        raise lost(self.name)

    def write(self, data: bytes) -> None:
        raise lost(self.name)

    def read(self, deadline: float = 0.0) -> bytes:
        raise lost(self.name)

    def close(self) -> None:
        """There is nothing to release."""


def lost(name: str) -> DeviceFault:
    return DeviceFault("port-lost", f"Port {name} has gone. Check its cable and the adapter.")


def _explain(name: str, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code == errno.ENOENT:
        return f"Port {name} does not exist. To find the device, run: flexhost scan"
    if code == errno.EACCES:
        return f"No permission to open {name}. Run: sudo usermod -aG dialout $USER, then log in again."
    if code in (errno.EAGAIN, errno.EBUSY):
        return f"Port {name} is in use by another program, perhaps another flexhost. Close that one first."
    return f"{name} cannot be opened as a serial port ({error}). To find the device, run: flexhost scan"
