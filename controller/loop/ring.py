"""Lock-free queues of fixed-size records in memory that two processes share."""

import mmap
import os
from typing import Any

import numpy as np

from flexhost.controller.loop.head_start import shared_memory
from flexhost.controller.loop.records import Records

PRIVATE = -1  # as a descriptor: memory of this process alone, of which a fork gets its own copy
_HEADER_BYTES = 64
_WRITTEN, _READ, _DROPPED, _FLAG = range(4)


class Ring:
    """One writer, one reader, and neither ever waits. Each counter is stored by one side only.

    The memory is a file without a name, so nothing is left behind however the processes end. Another
    process maps it by inheriting `descriptor` and unpickling the ring.
    """

    def __init__(self, dtype: np.dtype[Any], capacity: int, descriptor: int | None = None) -> None:
        size = _HEADER_BYTES + capacity * dtype.itemsize
        if descriptor is None:
            descriptor = shared_memory()
            with open(descriptor, "wb", closefd=False) as file:
                file.write(bytes(size))  # a full /dev/shm then fails here, and not at some later tick
        self.descriptor = descriptor
        self.capacity = capacity
        memory = memoryview(
            mmap.mmap(descriptor, size, mmap.MAP_PRIVATE if descriptor < 0 else mmap.MAP_SHARED)
        )
        self._counters = memory[:_HEADER_BYTES].cast("q")
        self._bytes = memory[_HEADER_BYTES:]
        self._rows = np.frombuffer(self._bytes, dtype)
        self._size = dtype.itemsize

    def __reduce__(self) -> tuple[Any, ...]:
        return Ring, (self._rows.dtype, self.capacity, self.descriptor)

    def __len__(self) -> int:
        return self._counters[_WRITTEN] - self._counters[_READ]

    @property
    def offered(self) -> int:
        """Records that the writer has produced so far, whether or not there was room."""
        return self._counters[_WRITTEN] + self._counters[_DROPPED]

    @property
    def dropped(self) -> int:
        return self._counters[_DROPPED]

    @property
    def flag(self) -> int:
        """A number that the writer can show the reader at once, ahead of the queue."""
        return self._counters[_FLAG]

    @flag.setter
    def flag(self, value: int) -> None:
        self._counters[_FLAG] = value

    def push(self, record: memoryview) -> None:
        """Append one record's bytes, or count it as dropped if the reader has fallen behind."""
        counters = self._counters
        written = counters[_WRITTEN]
        if written - counters[_READ] >= self.capacity:
            counters[_DROPPED] += 1
            return
        start = written % self.capacity * self._size
        self._bytes[start : start + self._size] = record
        counters[_WRITTEN] = written + 1

    def pop(self, record: memoryview) -> bool:
        """Move the oldest record's bytes into `record`. False if there is none."""
        counters = self._counters
        read = counters[_READ]
        if read == counters[_WRITTEN]:
            return False
        start = read % self.capacity * self._size
        record[:] = self._bytes[start : start + self._size]
        counters[_READ] = read + 1
        return True

    def peek(self, field: str) -> Any:
        """One field of the oldest record, or None."""
        return self._rows[field][self._counters[_READ] % self.capacity] if len(self) else None

    def extend(self, records: Records) -> None:
        """Append records, for which the caller has checked that there is room."""
        written = self._counters[_WRITTEN]
        start = written % self.capacity
        fits = min(len(records), self.capacity - start)
        self._rows[start : start + fits], self._rows[: len(records) - fits] = records[:fits], records[fits:]
        self._counters[_WRITTEN] = written + len(records)

    def drain(self) -> Records:
        """Remove and return every record."""
        read, written = self._counters[_READ], self._counters[_WRITTEN]
        start, size = read % self.capacity * self._size, (written - read) * self._size
        data = bytearray(self._bytes[start : start + size])  # numpy would copy field by field
        data += self._bytes[: size - len(data)]
        self._counters[_READ] = written
        return np.frombuffer(data, self._rows.dtype)

    def close(self) -> None:
        if self.descriptor != PRIVATE:
            os.close(self.descriptor)
            self.descriptor = PRIVATE  # the number may be another file's by a second call
