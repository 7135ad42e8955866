"""WitMotion models that are sold beside the JY901 but speak otherwise, and how to know them."""

import re

BLE = (
    "a WitMotion Bluetooth LE model (WT901BLECL, WT9011DCL or a relative). Its 55 61 packets have no "
    "checksum, so it cannot close a loop safely. Use a JY901 or WT901 with TTL serial or USB"
)
MODBUS = (
    "a WitMotion RS-485 Modbus model (WT901C-485, HWT905-485 or a relative), which only answers when "
    "polled. Use a JY901 or WT901 with TTL serial or USB"
)

_BLE_RUN = re.compile(rb"(?:\x55\x61.{18}){3}\x55[\x61\x71]|(?:\x55\x61.{26}){3}\x55\x61", re.DOTALL)
_MODBUS_READ = re.compile(rb"(?=\x50\x03(.))", re.DOTALL)  # factory address, "read registers"


def modbus_packet(body: bytes) -> bytes:
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return body + crc.to_bytes(2, "little")


MODBUS_POLL = modbus_packet(bytes.fromhex("50 03 00 3d 00 03"))  # read the three angles


def recognise(data: bytes) -> str | None:
    """`BLE` or `MODBUS` if `data` is from one of those."""
    data = data[:4096]
    if _BLE_RUN.search(data):
        return BLE
    for match in _MODBUS_READ.finditer(data):
        size = 5 + match[1][0]
        reply = data[match.start() : match.start() + size]
        if len(reply) == size > 5 and modbus_packet(reply[:-2]) == reply:
            return MODBUS
    return None
