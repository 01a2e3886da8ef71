# `git apply` turns the old tree into the new one with the output of `diff -p`, whatever happened between them.
# groups: auto versions
# user: nobody
import os
import random
import shutil
import stat
import subprocess

ROUNDS = 40
NAMES = [b"a", b"b", b"c", b"two words", b"trailing ", b'q"uote', b"tab\tnew\nline", b"caf\xc3\xa9", b"\xff\\", b"-"]
LINES = [b"one\n", b"two\n", b"\n", b"dos\r\n", b"mac\rline\n", b"-- a/x\n", b"++ b\n", b"@@ -1 +1 @@\n", b"\xfe\n"]
rng = random.Random(os.environ.get("SEED", "1"))


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, **options).stdout


def entries(root):
    walk = os.walk(root)
    return sorted(os.path.join(above, name) for above, directories, files in walk for name in directories + files)


def is_directory(path):
    return stat.S_ISDIR(os.lstat(path).st_mode)


def as_git_sees(root):
    def state(path):
        if os.path.islink(path):
            return os.readlink(path)
        with open(path, "rb") as file:
            return file.read(), os.stat(path).st_mode & 0o100

    return {os.path.relpath(path, root): state(path) for path in entries(root) if not is_directory(path)}


def edited(text):
    lines = text.splitlines(keepends=True)
    for _ in range(rng.randrange(4)):
        start = rng.randint(0, len(lines))
        lines[start : start + rng.randrange(3)] = rng.choices(LINES, k=rng.choice([0, 1, 2, 20]))
    return b"".join(lines) + rng.choice([b"", b"", b"no newline"])


def edit(path):
    with open(path, "a+b") as file:
        file.seek(0)
        text = edited(file.read())
        file.truncate(0)
        file.write(text)


def remove(path):
    if os.path.lexists(path):
        (shutil.rmtree if is_directory(path) else os.unlink)(path)


def change():
    present = entries(b".")
    files = [path for path in present if stat.S_ISREG(os.lstat(path).st_mode)]
    place = os.path.join(rng.choice([b".", *filter(is_directory, present)]), rng.choice(NAMES))
    action = rng.choice(["make", "make", "mkdir", "symlink", "edit", "edit", "chmod", "link", "move", "move", "remove"])
    source = rng.choice(present if action == "move" else files) if files else None
    if action == "edit" and source:
        edit(source)
    elif action == "chmod" and source:
        os.chmod(source, rng.choice([0o600, 0o644, 0o755]))
    elif action in ("move", "link"):
        if source and os.path.commonpath([source, place]) not in map(os.path.normpath, (source, place)):
            remove(place)
            (os.rename if action == "move" else os.link)(source, place)
    else:
        remove(place)
        if action == "make":
            edit(place)
        elif action == "mkdir":
            os.mkdir(place)
        elif action == "symlink":
            # git cannot replace a symlink that leads somewhere by a directory, even with a patch of its own.
            os.symlink(b"missing/" + rng.choice(NAMES), place)


copy, seen = os.fsencode(os.environ["WORK"]) + b"/copy", set()
for number in range(ROUNDS):
    run("stratafs", "snapshot", f"s{number}")
    remove(copy)
    run("stratafs", "export", f"s{number}", copy)
    # git does not know empty directories, and would find them in its way.
    run("find", copy, "-mindepth", "1", "-type", "d", "-empty", "-delete")
    for _ in range(rng.choice([3, 10, 40])):
        change()
    patch = run("stratafs", "diff", f"s{number}", "-p")
    run("git", "apply", "--allow-empty", "--whitespace=nowarn", input=patch, cwd=copy)
    assert as_git_sees(copy) == as_git_sees(b"."), patch
    if patch:
        counted = run("git", "apply", "--numstat", "--whitespace=nowarn", input=patch, cwd=copy).splitlines()
        added, removed = (sum(int(line.split()[column]) for line in counted) for column in (0, 1))
        totals = run("stratafs", "diff", f"s{number}", "--stat").splitlines()[-1].split()
        assert [int(totals[word]) for word in (0, 3, 5)] == [len(counted), added, removed], patch
    kinds = [b"rename from", b"old mode", b"new file mode 120000", b"deleted file mode", b"\\ No newline", b'--- "']
    seen.update(kind.decode() for kind in kinds if b"\n" + kind in patch)
print(f"{ROUNDS} patches applied, with:", *sorted(seen), sep="\n")
