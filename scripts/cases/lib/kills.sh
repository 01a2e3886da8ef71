# Kills the daemon under four loads, again and again on one image.
#
# Each load notes outside the mount what the filesystem has acknowledged as durable. The kill comes at a random time
# after every load has noted something, so no check is empty. Then the image must pass fsck as it is, and hold all
# that was noted.

notes=$WORK/notes

last_note() { tail -n 1 "$notes/$1"; }

# With O_SYNC, each line in the log of completions is a durable block. A block holds its round and its offset.
load_blocks() {
    fio --name=blocks --filename=blocks --size=16M --bs=4k --rw=randwrite --sync=1 --time_based --runtime=600 \
        --randseed="$round" --verify=pattern --verify_pattern="\"$(printf %08d "$round")\"%o" --do_verify=0 \
        --verify_state_save=0 --write_lat_log="$notes/fio" --log_offset=1 --thread
}

# Prints what is wrong. A block may be newer than noted, but not older, torn or misplaced.
check_blocks() {
    awk -F ', ' -v round="$round" '{ print $5, round }' "$notes/fio_clat.1.log" >>"$notes/blocks"
    rm "$notes"/fio_*
    python3 "$LIB/check_blocks.py" blocks "$notes/blocks"
}

load_database() {
    local n
    {
        echo "PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 50;"
        for ((n = $(last_note database) + 1; ; n++)); do
            echo "BEGIN; REPLACE INTO rows VALUES ($n, randomblob(3000)); DELETE FROM rows WHERE n <= $n - 500; COMMIT;"
            echo "SELECT 'note', $n;"
        done
    } | stdbuf -oL sqlite3 -bail database | sed -un 's/^note|//p' >>"$notes/database"
}

check_database() {
    local noted
    noted=$(last_note database)
    sqlite3 database "PRAGMA integrity_check" | sed '/^ok$/d'
    sqlite3 database "SELECT 'row $noted was committed, but the rows are ' || count(*) || ' up to ' || max(n) FROM rows
        HAVING max(n) < $noted OR count(*) != min(max(n), 500)"
}

# Saves as an editor does. Version N of the file has the numbers from N to N + 5000.
load_renames() {
    local n
    for ((n = $(last_note renames) + 1; ; n++)); do
        seq "$n" $((n + 5000)) >saved.new && sync saved.new && mv saved.new saved && sync . || return
        echo "$n" >>"$notes/renames"
    done
}

# check_saved FILE LEAST_VERSION
check_saved() {
    local n
    n=$(head -n 1 "$1")
    ((n >= $2)) || echo "$1 has version $n, but $2 was saved"
    seq "$n" $((n + 5000)) | cmp - "$1"
}

# Keeps a few snapshots, so that the kill may also meet a delete or the reclaiming of its space.
load_snapshots() {
    local n saved
    for ((n = 1; ; n++)); do
        saved=$(last_note renames)
        snapshot . "$round-$n" || return
        echo "$round-$n $saved" >>"$notes/snapshots"
        ((n <= 2)) || stratafs delete ".snapshots/$round-$((n - 2))" || return
        sleep 0.05
    done
}

check_snapshots() {
    local name saved
    read -r name saved < <(last_note snapshots)
    check_saved ".snapshots/$name/saved" "$saved"
    stratafs delete .snapshots/*
}

all_have_noted() {
    local load
    for load in "${!notes_before[@]}"; do [[ $(last_note "$load") != "${notes_before[$load]}" ]] || return; done
    grep -qa -m 1 "$(printf %08d "$round")" blocks
}

kill_under_load() {
    local load
    local -A notes_before=()
    for load in database renames snapshots; do notes_before[$load]=$(last_note "$load"); done
    for load in blocks database renames snapshots; do "load_$load" &>"$WORK/$load.log" & done
    await all_have_noted
    sleep "0.$((RANDOM % 9 + 1))$((RANDOM % 10))"
    (($(jobs -rp | wc -l) == 4)) || echo "round $round: a load failed before the kill"
    kill_daemon
    wait
    stratafs umount "$MNT"
}

# survive_kills COUNT
survive_kills() {
    RANDOM=$SEED
    mkdir "$notes"
    for load in database renames snapshots; do echo 0 >"$notes/$load"; done
    head -c 16M /dev/zero >blocks
    seq 0 5000 >saved
    sqlite3 database "PRAGMA journal_mode = WAL; CREATE TABLE rows (n INTEGER PRIMARY KEY, filler BLOB)" >/dev/null
    stratafs sync .
    for ((round = 1; round <= $1; round++)); do
        kill_under_load
        check_image
        mount_image
        { check_blocks && check_database && check_saved saved "$(last_note renames)" && check_snapshots; } |
            sed "s/^/round $round: /"
    done
    echo "killed $((round - 1)) times"
}
