"""A serial port on a pty."""

import contextlib
import os

import serial

from flexhost.drivers.port import SerialPort


def test_low_latency_is_asked_for_and_a_port_that_refuses_it_still_works(monkeypatch):
    asked, ask = [], serial.Serial.set_low_latency_mode
    monkeypatch.setattr(
        serial.Serial, "set_low_latency_mode", lambda port, on: asked.append(on) or ask(port, on)
    )
    device, host = os.openpty()
    with contextlib.closing(SerialPort(os.ttyname(host), 115200)) as port:
        port.write(b"?")
        assert asked == [True] and os.read(device, 8) == b"?"
    os.close(device)
    os.close(host)
