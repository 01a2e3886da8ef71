"""Watches files and directories, and tells what happened to them."""

import ctypes
import os
import struct

EVENTS = {
    0x2: "modify",
    0x4: "attrib",
    0x8: "close_write",
    0x40: "moved_from",
    0x80: "moved_to",
    0x100: "create",
    0x200: "delete",
    0x400: "delete_self",
    0x800: "move_self",
}
_HEADER = struct.Struct("iIII")
_libc = ctypes.CDLL(None, use_errno=True)


class Watcher:
    def __init__(self, *paths):
        self.fd = _libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        self.paths = {_libc.inotify_add_watch(self.fd, os.fsencode(path), sum(EVENTS)): path for path in paths}
        assert -1 not in self.paths

    def events(self):
        """The kinds of event since the last call, for each watched path and name."""
        seen = {}
        while True:
            try:
                data = os.read(self.fd, 1 << 20)
            except BlockingIOError:
                return seen
            while data:
                watch, mask, _, length = _HEADER.unpack_from(data)
                name, data = data[_HEADER.size :][:length].rstrip(b"\0").decode(), data[_HEADER.size + length :]
                for bit, kind in EVENTS.items():
                    if mask & bit:
                        seen.setdefault((self.paths[watch], name), set()).add(kind)

    def close(self):
        os.close(self.fd)
