# A listing gives each lasting entry once, while others are added, removed, renamed and replaced.
# groups: auto semantics ext4
import collections
import os
import random

from calls import put, show

random.seed(os.environ["SEED"])
lasting = [f"lasting-{n}-{'x' * (n % 90)}" for n in range(1000)]
passing = [f"passing-{n}" for n in range(1000)]
os.mkdir("folder")
os.chdir("folder")
for name in random.sample(lasting + passing, 2000):
    put(name)

seen = collections.Counter()
for step, entry in enumerate(os.scandir(".")):
    seen[entry.name] += 1
    if step < 900:
        os.unlink(passing.pop(random.randrange(len(passing))))
        put(f"added-{step}")
        if step % 2:
            os.rename(f"added-{step}", random.choice(lasting))
        else:
            os.rename(f"added-{step}", f"renamed-{step}")
show("skipped", [name for name in lasting + passing if name not in seen])
show("repeated", [name for name, count in seen.items() if count > 1])

count = len(os.listdir("."))
for entry in os.scandir("."):
    os.rename(entry.name, "moving")
    os.rename("moving", "../moving")
    os.unlink("../moving")
    count -= 1
show("left by a pass that removes what it lists", (count, os.listdir(".")))
