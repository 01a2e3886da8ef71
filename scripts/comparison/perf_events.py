"""Counters of the kernel, through perf_event_open(2)."""

import ctypes
import fcntl
import os
import platform
import struct
from dataclasses import dataclass
from pathlib import Path

SYSTEM_CALL_NUMBERS = {"x86_64": 298, "aarch64": 241, "riscv64": 241, "ppc64le": 319}
TYPE_HARDWARE, TYPE_TRACEPOINT = 0, 2
HARDWARE_INSTRUCTIONS = 1
INHERIT, EXCLUDE_KERNEL = 1 << 1, 1 << 5
CLOSE_ON_EXEC = 8
IOCTL_SET_FILTER = 0x80082406 if platform.machine() == "ppc64le" else 0x40082406
ATTRIBUTE_BYTES = 64

libc = ctypes.CDLL(None, use_errno=True)


@dataclass(frozen=True)
class Event:
    kind: int
    config: int
    flags: int = 0
    filter: str = ""

    def open(self, thread: int, cpu: int) -> int:
        """Starts counting in one thread and those that it creates, or on one CPU. The other argument is -1."""
        if platform.machine() not in SYSTEM_CALL_NUMBERS:
            raise OSError(f"perf_event_open is not known for {platform.machine()}")
        flags = self.flags | (INHERIT if thread >= 0 else 0)
        # struct perf_event_attr: type, size, config, three fields for sampling, and the flags.
        attributes = struct.pack("IIQQQQQ", self.kind, ATTRIBUTE_BYTES, self.config, 0, 0, 0, flags)
        buffer = ctypes.create_string_buffer(attributes, ATTRIBUTE_BYTES)
        arguments = map(ctypes.c_long, [thread, cpu, -1, CLOSE_ON_EXEC])
        descriptor: int = libc.syscall(SYSTEM_CALL_NUMBERS[platform.machine()], buffer, *arguments)
        if descriptor < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        if self.filter:
            fcntl.ioctl(descriptor, IOCTL_SET_FILTER, self.filter.encode() + b"\0")
        return descriptor

    def is_supported(self) -> bool:
        try:
            os.close(self.open(0, -1))
        except OSError:
            return False
        return True

    def open_in_process(self, pid: int) -> list[int]:
        descriptors = []
        for thread in Path(f"/proc/{pid}/task").iterdir():
            try:
                descriptors.append(self.open(int(thread.name), -1))
            except ProcessLookupError:
                pass  # The thread has just ended.
        return descriptors

    def open_everywhere(self) -> list[int]:
        cpus = (int(line.split()[0][3:]) for line in Path("/proc/stat").read_text().splitlines() if is_of_cpu(line))
        return [self.open(-1, cpu) for cpu in cpus]


def is_of_cpu(line: str) -> bool:
    return line.startswith("cpu") and line[3].isdigit()


def total(descriptors: list[int]) -> int:
    return sum(struct.unpack("Q", os.read(descriptor, 8))[0] for descriptor in descriptors)


USER_INSTRUCTIONS = Event(TYPE_HARDWARE, HARDWARE_INSTRUCTIONS, EXCLUDE_KERNEL)
