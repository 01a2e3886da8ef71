# Three writers move money in a SQLite database in WAL mode. Every snapshot taken meanwhile is sound and balanced.
# groups: auto programs
# user: nobody

transfer() {
    local n
    {
        echo ".timeout 100000"
        echo "PRAGMA synchronous = $1; PRAGMA wal_autocheckpoint = 100;"
        for ((n = 0; n < 1000; n++)); do
            echo "BEGIN IMMEDIATE; INSERT INTO history VALUES (randomblob(500));"
            echo "UPDATE accounts SET balance = balance + iif(id = $((n % 50)), 7, -7) WHERE id IN ($((n % 50)), 50);"
            echo "COMMIT;"
        done
    } | sqlite3 -bail bank >/dev/null
}

# Recovering from the WAL needs a writable version.
audit() {
    sqlite3 "$(stratafs clone "$1" audit)/bank" "PRAGMA integrity_check; SELECT 'total ' || sum(balance) FROM accounts;
        SELECT 'history agrees ' || (balance = -7 * (SELECT count(*) FROM history)) FROM accounts WHERE id = 50"
    stratafs delete "$BRANCHES/audit"
}

cd "$(stratafs clone . work)" || exit
sqlite3 bank "PRAGMA journal_mode = WAL; CREATE TABLE history (entry); CREATE INDEX by_entry ON history (entry);
    CREATE TABLE accounts AS SELECT value AS id, 0 AS balance FROM generate_series(0, 50)"
for synchronous in FULL NORMAL NORMAL; do transfer "$synchronous" & done
for ((n = 0; $(jobs -rp | wc -l) > 0 && n < 40; n++)); do
    snapshot . "$n"
    sleep 0.05
done
wait
sqlite3 bank "SELECT 'transfers ' || count(*) FROM history"
for version in "$SNAPSHOTS"/* "$PWD"; do audit "$version"; done | sort -u
