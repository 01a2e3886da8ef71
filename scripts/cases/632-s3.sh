# `push` and `pull` with a real S3 server, SeaweedFS, which is killed in mid-transfer.
# groups: s3
# seconds: 900

# This network namespace has only a loopback interface.
ip link set lo up
# The server also makes a socket in /tmp for each port, so two runs at once need different ports.
port=$((10000 + SRANDOM % 2000 * 4))
export AWS_ENDPOINT_URL=http://127.0.0.1:$port AWS_ACCESS_KEY_ID=tester AWS_SECRET_ACCESS_KEY=secret-of-the-test
url=s3://bucket/some/prefix
other=$WORK/other

mkdir "$WORK/s3" "$other"
cat >"$WORK/s3.json" <<END
{"identities": [{"name": "tester", "actions": ["Admin", "Read", "Write", "List"],
    "credentials": [{"accessKey": "$AWS_ACCESS_KEY_ID", "secretKey": "$AWS_SECRET_ACCESS_KEY"}]}]}
END

s3() {
    curl -sfS --aws-sigv4 aws:amz:us-east-1:s3 -u "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" \
        -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' -H 'Content-Type: application/octet-stream' "$@"
}
count_objects() {
    s3 "$AWS_ENDPOINT_URL/bucket?list-type=2&prefix=some%2Fprefix%2F$1" | { grep -o '<Key>' || true; } | wc -l
}
has_packs() { (($(count_objects packs%2F) >= $1)); }
takes_writes() {
    s3 -X PUT "$AWS_ENDPOINT_URL/bucket" || true
    s3 -X PUT --data-binary probe "$AWS_ENDPOINT_URL/bucket/probe"
}

start_server() {
    (
        cd "$WORK/s3" || exit
        env -u AWS_ACCESS_KEY_ID -u AWS_SECRET_ACCESS_KEY weed server -dir=. -ip=127.0.0.1 -master.telemetry=false \
            -master.peers=none -master.volumeSizeLimitMB=512 -volume.max=30 -volume.minFreeSpace=100MiB \
            -s3.port=$port -master.port=$((port + 1)) -volume.port=$((port + 2)) -filer.port=$((port + 3)) \
            -filer.localSocket="$WORK/filer.socket" -s3.localSocket="$WORK/s3.socket" \
            -s3 -s3.config="$WORK/s3.json" -s3.port.iceberg=0 &>>"$WORK/weed.log" &
        echo $! >"$WORK/weed.pid"
    )
    until takes_writes &>/dev/null; do sleep 0.2; done
}
kill_server() {
    kill -KILL "$(<"$WORK/weed.pid")"
    for offset in 0 1 2 3; do rm -f /tmp/seaweedfs-*-grpc-$((port + offset + 10000)).sock; done
}

# The server's parts talk to each other over the same interface, so only ratios mean anything.
traffic_mib() { awk '$1 == "lo:" { print int($2 / 1048576) }' /proc/net/dev; }
has_moved() { (($(traffic_mib) >= $1)); }
has_received() { (($(stat -f -c '(%b - %f) * %S' "$other") >> 20 >= $1)); }

start_server
populate tree
noise 200M >large
snapshot . first
disturb tree
snapshot . second
stratafs mount "$other.img" "$other" --create 1G

echo "credentials"
refused "a wrong secret" env AWS_SECRET_ACCESS_KEY=wrong stratafs push first "$url"
refused "a wrong key id" env AWS_ACCESS_KEY_ID=nobody stratafs push first "$url"
holds "they left nothing" test "$(count_objects '')" = 0

echo "the server is killed during a push"
AWS_MAX_ATTEMPTS=2 stratafs push first "$url" 2>"$WORK/complaint" &
await has_packs 8
kill_server
wait $! || echo "status $?"
sed 's/.*; //' "$WORK/complaint"
start_server
holds "the store lists nothing" test -z "$(stratafs remote list "$url")"
start=$(traffic_mib)
stratafs push first "$url"
resumed=$(($(traffic_mib) - start))
start=$(traffic_mib)
stratafs push first "$url-afresh"
holds "the next push resumed" test $((resumed * 10)) -lt $((($(traffic_mib) - start) * 8))

echo "the server is killed during a pull, and comes back"
AWS_MAX_ATTEMPTS=1000 stratafs pull "$url" first "$other" >/dev/null &
await has_moved $(($(traffic_mib) + 40))
kill_server
holds "the pull had not finished" test ! -e "$other/.snapshots/first"
start_server
wait $!
holds "it arrived whole" same_trees "$SNAPSHOTS/first" "$other/.snapshots/first"

echo "a pull is killed"
stratafs delete "$other/.snapshots/first"
stratafs sync --reclaim "$other"
start=$(traffic_mib)
stratafs pull "$url" first "$other" >/dev/null
whole=$(($(traffic_mib) - start))
stratafs delete "$other/.snapshots/first"
stratafs sync --reclaim "$other"
stratafs pull "$url" first "$other" >/dev/null &
await has_received $(($(stat -f -c '(%b - %f) * %S' "$other") / 1048576 + 80))
kill -KILL $!
wait $! 2>/dev/null || true
holds "it left no snapshot" test -z "$(ls -A "$other/.snapshots")"
start=$(traffic_mib)
stratafs pull "$url" first "$other" >/dev/null
holds "the next pull resumed" test $((($(traffic_mib) - start) * 10)) -lt $((whole * 8))
holds "it arrived whole" same_trees "$SNAPSHOTS/first" "$other/.snapshots/first"

echo "two snapshots are pushed under one name at once"
snapshot "$other" second
stratafs push second "$url" 2>/dev/null &
wins=0
! stratafs push "$other/.snapshots/second" "$url" 2>/dev/null || wins=$((wins + 1))
! wait $! || wins=$((wins + 1))
echo "$wins succeeded"
stratafs remote delete "$url" second
stratafs delete "$other/.snapshots/second"
stratafs push second "$url"
holds "a change arrives" same_trees "$SNAPSHOTS/second" "$(stratafs pull "$url" second "$other")"

echo "listings of more than one page"
s3 -X PUT --data-binary x "$AWS_ENDPOINT_URL/bucket/some/prefix/packs/0000000000000000-[1-1100]"
stratafs remote delete "$url" first
holds "packs that nothing needs have gone" test "$(count_objects packs%2F0000000000000000)" = 0
stratafs remote verify "$url" | cut -d , -f 1
stratafs remote delete "$url" second
echo "$(count_objects '') objects are left"

kill_server
stratafs umount "$other"
stratafs fsck -n --data "$other.img" >/dev/null
