# The recipe's pytest fixture gives eight tests at once a PostgreSQL each, and leaves the original server running.
# groups: auto manual
# user: nobody

# shellcheck source=lib/manual.sh
source "$LIB/manual.sh"
servers=(/usr/lib/postgresql/*/bin)
PATH=${servers[-1]}:$PATH

mkdir "$HOME/tests" "$HOME/started"
section recipes.md PostgreSQL | block python >"$HOME/tests/conftest.py"
cat >"$HOME/tests/test_users.py" <<'END'
import subprocess
import time
from pathlib import Path

import pytest


def query(database, sql):
    return subprocess.check_output(["psql", "-qAt", database, "-c", sql], text=True).split()


@pytest.mark.parametrize("number", range(8))
def test_a_test_sees_the_fixture_and_its_own_row(postgres, number):
    query(postgres, f"insert into users values ('user-{number}')")
    started = Path.home() / "started"
    (started / str(number)).touch()
    while len(list(started.iterdir())) < 8:
        time.sleep(0.1)
    assert query(postgres, "select name from users order by name") == ["ada", f"user-{number}"]
END
# Its report has times in it, so it is shown only after a failure.
pytest() { python3 -m pytest "$@" -q -p no:cacheprovider >"$WORK/pytest.log" || cat "$WORK/pytest.log"; }

follow "the recipe" < <(section recipes.md PostgreSQL)
grep -o '^8 passed' "$WORK/pytest.log"
holds "no clone is left" test -z "$(ls "$HOME/db/.branches")"
stratafs umount "$HOME/db"
