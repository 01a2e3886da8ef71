# PostgreSQL starts from a clone taken under pgbench's load, and its books balance.
# groups: services
# user: nobody
# size: 2G

servers=(/usr/lib/postgresql/*/bin)
PATH=${servers[-1]}:$PATH
export PGHOST=$WORK PGDATABASE=postgres

start() { pg_ctl -s -D "$1/data" -l "$WORK/$2.log" -o "-k $WORK -p $2 -c listen_addresses= -c max_wal_size=32MB" start; }
transfers() { psql -At -p "$1" -c "SELECT count(*) FROM pgbench_history"; }
has_transfers() { (($(transfers 5001) >= $1)); }

branch=$(stratafs clone . work)
initdb --data-checksums --auth=trust "$branch/data" >/dev/null
start "$branch" 5001
pgbench -p 5001 --initialize --scale=2 --quiet 2>/dev/null
pgbench -p 5001 --client=4 --time=280 &>"$WORK/pgbench.log" &
await has_transfers 5000
committed=$(transfers 5001)
copy=$(stratafs clone "$branch" copy)
await has_transfers $((committed + 1000))
kill $!

# The file names the first server, which still runs.
rm "$copy/data/postmaster.pid"
start "$copy" 5002
holds "the second server recovered from its log" grep -q "redo done" "$WORK/5002.log"
holds "it has all that was committed" test "$(transfers 5002)" -ge "$committed"
psql -At -p 5002 -c "SELECT 'distinct totals: ' || count(DISTINCT total) FROM (
    SELECT sum(abalance) FROM pgbench_accounts UNION ALL SELECT sum(tbalance) FROM pgbench_tellers UNION ALL
    SELECT sum(bbalance) FROM pgbench_branches UNION ALL SELECT sum(delta) FROM pgbench_history) AS totals (total)"
holds "its tables and indexes are sound" pg_amcheck -p 5002 --install-missing --heapallindexed
for version in "$branch" "$copy"; do pg_ctl -s -D "$version/data" stop; done
pg_checksums "$copy/data" | grep Bad
