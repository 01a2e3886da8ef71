# A daemon that is killed while it replays a rollback through its own mount leaves nobody hanging, and the image whole.
# groups: auto versions crash
# user: nobody

mkdir watched
snapshot . empty
touch watched/{1..200}
snapshot . full

for goal in empty full empty; do
    # The first event shows that the replay has begun.
    PYTHONPATH=$LIB python3 - "$goal" "$(<"$WORK/daemon.pid")" <<'END'
import os, select, signal, subprocess, sys
from inotify import Watcher

watcher = Watcher("watched")
command = subprocess.Popen(["stratafs", "rollback", sys.argv[1]], stderr=subprocess.DEVNULL)
select.select([watcher.fd], [], [])
os.kill(int(sys.argv[2]), signal.SIGKILL)
command.wait()
END
    cd /
    await daemon_is_gone
    stratafs umount "$MNT"
    check_image
    mount_image
    count=$(find watched -type f | wc -l)
    holds "the branch has all the files or none" test $((count % 200)) = 0
    stratafs rollback "$goal"
done
