"""A developer's directory, and the real programs that are run in it.

The full workspace has /usr/include as a packed git repository, Python packages from pip, and JavaScript packages from
npm. The small one needs no network, and serves only to check that the comparison works.
"""

import shutil
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from .process import Word, run

# The system's interpreter, since an ordinary user may be unable to run the one that is first on root's PATH.
PYTHON = "/usr/bin/python3"
HEADERS = Path("/usr/include")
PYTHON_PACKAGES = ["pandas==2.2.3", "django==5.1.4", "sympy==1.13.3"]
NODE_PACKAGES = ["eslint@9.17.0", "typescript@5.7.2", "webpack@5.97.1", "jest@29.7.0"]
# No setting of the machine may change what git does, and it must leave no process running in the background.
GIT = [
    *["env", "GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1", "git"],
    *["-c", "user.name=comparison", "-c", "user.email=comparison@example.invalid", "-c", "gc.auto=0"],
]


@dataclass(frozen=True)
class Job:
    title: str
    commands: list[list[Word]]


@dataclass(frozen=True)
class Workspace:
    path: Path
    is_full: bool

    @staticmethod
    def full(directory: Path) -> "Workspace":
        """Builds `directory/workspace`, unless an earlier run has."""
        workspace = Workspace(directory / "workspace", is_full=True)
        if workspace.path.exists():
            return workspace
        if not shutil.which("npm"):
            raise RuntimeError("the workload `programs` needs node and npm")
        print(f"Installing into {workspace.path}: {' '.join(PYTHON_PACKAGES + NODE_PACKAGES)}", file=sys.stderr)
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=directory) as temporary:
            path, tools = Path(temporary) / "workspace", Path(temporary) / "venv"
            shutil.copytree(HEADERS, path / "repository", symlinks=True)
            commit_everything(path / "repository")
            write_program(path, ["iostream", "map", "string", "vector"])
            run(PYTHON, "-m", "venv", tools)
            run(tools / "bin/pip", "install", "--only-binary=:all:", "--target", path / "python", *PYTHON_PACKAGES)
            (path / "node").mkdir()
            (path / "node/package.json").write_text("{}\n")
            run("npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", *NODE_PACKAGES, cwd=path / "node")
            (path / "node/eslint.config.js").write_text(
                'module.exports = [{ rules: { "no-unused-vars": "error" } }];\n'
            )
            (path / "node/main.js").write_text("const answer = 42;\nconsole.log(answer);\n")
            run("chmod", "-R", "a+rX", path)
            path.rename(workspace.path)
        return workspace

    @staticmethod
    def small(directory: Path) -> "Workspace":
        """Has only the headers that one small program needs, and one package of Python's standard library."""
        path = directory / "workspace"
        path.mkdir(parents=True)
        program = write_program(path, ["cstddef"])
        for header in map(Path, run("g++", "-M", program).decode().split()):
            if header.is_relative_to(HEADERS):
                copy = path / "repository" / header.relative_to(HEADERS)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(header, copy)
        commit_everything(path / "repository")
        package = run(PYTHON, "-c", "import json; print(json.__path__[0])").decode().strip()
        shutil.copytree(package, path / "python/json")
        return Workspace(path, is_full=False)

    def jobs(self, copy: Path) -> list[Job]:
        """The programs to run in a copy of this workspace. The one that changes files is last."""
        repository = copy / "repository"
        git: list[Word] = [*GIT, "-C", repository]
        modules = "pandas, django.db.models, sympy" if self.is_full else "json"
        search_path = [f"-isystem{relocated(directory, repository)}" for directory in include_directories()]
        compile_once: list[Word] = ["g++", "-fsyntax-only", "-nostdinc", *search_path, copy / "main.cc"]
        eslint: list[Word] = ["env", "-C", copy / "node", "node", "node_modules/eslint/bin/eslint.js", "main.js"]
        return [
            Job("git status", [[*git, "status"]]),
            Job("grep -r", [["grep", "-rc", "--exclude-dir=.git", "define", repository]]),
            Job("Python imports", [["env", f"PYTHONPATH={copy / 'python'}", PYTHON, "-B", "-c", f"import {modules}"]]),
            *([Job("eslint", [eslint])] if self.is_full else []),
            Job("g++ -fsyntax-only", [compile_once] * (6 if self.is_full else 1)),
            Job("git checkout", [[*git, "checkout", "--quiet", branch] for branch in ["empty", "main"]]),
        ]


def commit_everything(repository: Path) -> None:
    """Makes a packed repository with the branch `main`, and a branch `empty` that has no files."""
    for arguments in [
        "init --quiet --initial-branch=empty",
        "commit --quiet --allow-empty --message=Empty",
        "checkout --quiet -b main",
        "add --all --force",
        "commit --quiet --message=Headers",
        "gc --quiet",
    ]:
        run(*GIT, "-C", repository, *arguments.split())


def write_program(directory: Path, headers: list[str]) -> Path:
    (directory / "main.cc").write_text("".join(f"#include <{header}>\n" for header in headers) + "int main() {}\n")
    return directory / "main.cc"


@cache
def include_directories() -> list[Path]:
    """Where g++ looks for system headers, in order."""
    listing = run("sh", "-c", "LC_ALL=C g++ -E -v -x c++ /dev/null 2>&1 >/dev/null").decode()
    directories = listing.partition("#include <...> search starts here:")[2].partition("End of search list.")[0]
    return [Path(line).resolve() for line in directories.split()]


def relocated(directory: Path, repository: Path) -> Path:
    return repository / directory.relative_to(HEADERS) if directory.is_relative_to(HEADERS) else directory
