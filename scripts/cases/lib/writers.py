"""Leaves many dirty pages in the kernel, and counts those that did not reach a version."""

import contextlib
import multiprocessing
import os
import time

PAGES = 1000
# With a hole after each page, the kernel cannot join them into a few large requests.
STRIDE = 8192

# Forked on import, before any file is open. A child of the writer would close its copy of the descriptor when it ran a
# command, and on any close the kernel writes the dirty pages and waits for them.
_directory = os.getcwd()
os.chdir("/")
_bystander = multiprocessing.get_context("fork").Pool(1)
os.chdir(_directory)


def outside(function, *arguments):
    """Calls the function in a process that has none of our descriptors, and whose working directory is /."""
    return _bystander.apply(function, arguments)


def scatter(fd, value):
    for page in range(PAGES):
        os.pwrite(fd, bytes([value]) * 4096, page * STRIDE)


def stale_pages(path, value):
    with open(path, "rb") as file:
        return PAGES - file.read()[::STRIDE].count(value)


class SteadyWriter:
    """A process that rewrites the pages of a file in turn, without a pause, each with the number of its write."""

    def __init__(self, path):
        context = multiprocessing.get_context("fork")
        self._count, self._stopping = context.RawValue("q"), context.RawValue("b")
        self._process = context.Process(target=self._write, args=[path])
        self._process.start()

    def _write(self, path):
        fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
        # A rollback takes the file away.
        with contextlib.suppress(OSError):
            while not self._stopping.value:
                number = self._count.value + 1
                os.pwrite(fd, number.to_bytes(8) * 512, number % PAGES * STRIDE)
                self._count.value = number

    def returned(self):
        """Waits until every page has been written again, and returns the number of the last write that has returned."""
        wanted = self._count.value + PAGES
        while self._count.value < wanted:
            assert self._process.is_alive()
            time.sleep(0.01)
        return self._count.value

    def stop(self):
        self._stopping.value = True
        self._process.join()

    @staticmethod
    def missing(path, returned):
        """Counts the pages that lack the last write to them up to number `returned`, and any later one."""
        with open(path, "rb") as file:
            data = file.read()
        numbers = (int.from_bytes(data[page * STRIDE : page * STRIDE + 8]) for page in range(PAGES))
        return sum(number <= returned - PAGES for number in numbers)
