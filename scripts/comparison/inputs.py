"""The inputs that the workloads share. Each is made when it is first needed, and is readable by every user."""

import random
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from .process import run
from .workspace import Workspace

FIO_JOBS = Path(__file__).parent.parent / "fio" / "data.fio"


@dataclass(frozen=True)
class Inputs:
    scratch: Path
    scale: float
    """A fraction of the full sizes."""
    workspace_directory: Path | None
    """Where the full workspace is kept between runs."""

    def scaled(self, full: int, least: int) -> int:
        """A multiple of `least` that is near `full` times the scale."""
        return max(least, int(full * self.scale) // least * least)

    @cached_property
    def fio_jobs(self) -> Path:
        return Path(shutil.copyfile(FIO_JOBS, self.scratch / FIO_JOBS.name))

    @cached_property
    def paths(self) -> list[str]:
        return [f"tree/d{index // 100:03}/f{index:05}" for index in range(self.scaled(50_000, 100))]

    @cached_property
    def archive(self) -> Path:
        """A tar file of the small files, which also stay in `scratch/tree`."""
        rng = random.Random(1)
        for path in (self.scratch / path for path in self.paths):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(rng.randbytes(rng.randint(100, 4000)))
        run("tar", "cf", self.scratch / "tree.tar", "--sort=name", "-C", self.scratch, "tree")
        run("sync", "--file-system", self.scratch)
        return self.scratch / "tree.tar"

    @cached_property
    def workspace(self) -> Workspace:
        if self.workspace_directory:
            return Workspace.full(self.workspace_directory)
        return (Workspace.full if self.scale >= 1 else Workspace.small)(self.scratch / "inputs")
