"""The baselines: the loops that a competent user would write with the vendor's SDK, pyserial and numpy."""

import csv
import struct
import time
from typing import TextIO

import numpy as np
import serial
from dynamixel_sdk import COMM_SUCCESS, GroupSyncRead, GroupSyncWrite, PacketHandler, PortHandler

from benchmarks.numpy_law import rotation
from flexhost.controller.rig.tables import Rig
from flexhost.models.base import Array
from flexhost.models.cable.surrogate import ball_joint_surrogate
from flexhost.models.cable.surrogate_kernel import ARMS, HOLES, TERMS

IDS = (1, 2, 3)
GOAL_POSITION, PRESENT_POSITION = 116, 132


class PlainCableLoop:
    """Sync Read, the IMU's angles, the ball-joint inverse kinematics, Sync Write and a CSV row."""

    def __init__(self, rig: Rig, file: TextIO) -> None:
        self._bus, handler = PortHandler(rig.actuators.ports[0]), PacketHandler(2.0)
        self._bus.setBaudRate(rig.actuators.baud)
        self._reader = GroupSyncRead(self._bus, handler, PRESENT_POSITION, 4)
        self._writer = GroupSyncWrite(self._bus, handler, GOAL_POSITION, 4)
        for servo in IDS:
            self._reader.addParam(servo)
        self._imu = serial.Serial(rig.sensor.ports[0], rig.sensor.baud, timeout=0)
        self._received, self._angles = b"", (0.0, 0.0, 0.0)
        geometry = ball_joint_surrogate(rig.mechanism).packed
        self._arms, self._holes = geometry[ARMS:HOLES].reshape(3, 3), geometry[HOLES:TERMS].reshape(3, 3)
        self._ticks_per_metre = 4096 / (2 * np.pi * rig.mechanism.spool_radius_mm / 1e3)
        self._home_lengths = self._lengths(np.zeros(3))
        self._home = np.array(self._positions(None))
        self._rows = csv.writer(file)

    def tick(self, now: float, pause: float | None = None) -> None:
        """The SDK spins until the replies are in. With `pause`, that time is slept instead."""
        positions = self._positions(pause)
        self._read_imu()
        target = 0.05 * np.sin(np.array([1.0, 1.3, 0.7]) * now)
        goals = (self._home + (self._home_lengths - self._lengths(target)) * self._ticks_per_metre).round()
        self._writer.clearParam()
        for servo, goal in zip(IDS, goals.tolist(), strict=True):
            self._writer.addParam(servo, list(int(goal).to_bytes(4, "little", signed=True)))
        self._writer.txPacket()
        self._rows.writerow([now, *target.tolist(), *self._angles, *goals.tolist(), *positions])

    def close(self) -> None:
        self._bus.closePort()
        self._imu.close()

    def _positions(self, pause: float | None) -> list[int]:
        self._reader.txPacket()
        if pause is not None:
            time.sleep(pause)
        if self._reader.rxPacket() != COMM_SUCCESS:
            raise TimeoutError("A servo did not answer.")
        return [self._reader.getData(servo, PRESENT_POSITION, 4) for servo in IDS]

    def _read_imu(self) -> None:
        data = self._received + self._imu.read(self._imu.in_waiting)
        while len(data) >= 11:
            if data[0] != 0x55 or sum(data[:10]) & 0xFF != data[10]:
                data = data[1:]
                continue
            if data[1] == 0x53:
                self._angles = tuple(word * np.pi / 32768 for word in struct.unpack_from("<3h", data, 2))
            data = data[11:]
        self._received = data

    def _lengths(self, angles: Array) -> Array:
        return np.linalg.norm(self._arms @ rotation(angles).T - self._holes, axis=1)


class PlainGcsLoop:
    """`MOV` and `POS?` in one write, then the whole reply, and a CSV row."""

    def __init__(self, rig: Rig, file: TextIO) -> None:
        self._port = serial.Serial(rig.actuators.ports[0], rig.actuators.baud, timeout=1)
        self._rows = csv.writer(file)

    def tick(self, now: float) -> None:
        goals = (20 + 5 * np.sin(np.array([1.0, 1.3, 0.7]) * now)).tolist()
        self._port.write(b"MOV 1 %.3f 2 %.3f 3 %.3f\nPOS?\n" % tuple(goals))
        reply = b""
        while reply.count(b"\n") < 3:
            if not (data := self._port.read(max(1, self._port.in_waiting))):
                raise TimeoutError("The controller did not answer.")
            reply += data
        self._rows.writerow([now, *goals, *(float(line.split(b"=")[1]) for line in reply.splitlines())])

    def close(self) -> None:
        self._port.close()
