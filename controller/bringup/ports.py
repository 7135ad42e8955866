"""What the operating system knows about serial ports. Nothing here opens one."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

from serial.tools.list_ports import comports

ROOT = Path("/")  # of dev, sys and proc


@dataclass(frozen=True)
class ListedPort:
    port: str  # a name that survives replugging, where there is one
    device: str
    description: str


def list_ports(root: Path = ROOT) -> list[ListedPort]:
    """USB adapters come first."""
    stable = {link.resolve(): str(link) for link in sorted((root / "dev/serial/by-id").glob("*"))}
    return [
        ListedPort(stable.get(Path(info.device), info.device), info.device, info.description)
        for info in sorted(comports(), key=lambda info: (info.vid is None, info.device))
    ]


def latency_timer(port: str, root: Path = ROOT) -> int | None:
    """For how many milliseconds an FTDI adapter holds bytes back. Other adapters have no such timer."""
    setting = root / "sys/bus/usb-serial/devices" / Path(port).resolve().name / "latency_timer"
    try:
        return int(setting.read_text())
    except (OSError, ValueError):
        return None


def holders(port: str, root: Path = ROOT) -> list[str]:
    """The other processes that have the port open, as far as this user may see them.

    Most terminal programs take no lock, so opening the port would succeed and both would lose bytes.
    """
    device, found = str(Path(port).resolve()), []
    for process in (root / "proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            files = _open_files(process)
            serves_it = device.startswith("/dev/pts/") and files & {"/dev/ptmx", "/dev/pts/ptmx"}
            if device in files and not serves_it and process.name != str(os.getpid()):
                found.append(f"{(process / 'comm').read_text().strip()} (process {process.name})")
    return found


def _open_files(process: Path) -> set[str]:
    files = set()
    for descriptor in (process / "fd").iterdir():
        with contextlib.suppress(OSError):  # closed since it was listed
            files.add(str(descriptor.readlink()))
    return files
