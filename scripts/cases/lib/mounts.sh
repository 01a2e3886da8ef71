# Formats, mounts, unmounts and checks a case's image. With INDEX=ext4 the image is ext4.

# await COMMAND...: waits until the command succeeds. The case's time-out bounds it.
await() { until "$@"; do sleep 0.02; done; }

format_image() {
    if [[ $INDEX == ext4 ]]; then
        mkfs.ext4 -q -b 4096 -I 256 -E root_owner="$(id -u):$(id -g)" "$IMAGE" "$SIZE" >/dev/null
    else
        stratafs mkfs "$IMAGE" --size "$SIZE" --index "$INDEX" >/dev/null
    fi
}

daemon_is_gone() { ! kill -0 "$(<"$WORK/daemon.pid")" 2>/dev/null; }
daemon_has_settled() { mountpoint -q "$MNT" || daemon_is_gone; }

# mount_image [OPTIONS]: mounts, and enters the mount.
mount_image() {
    cd /
    if [[ $INDEX == ext4 ]]; then
        mount -o loop,noatime "$IMAGE" "$MNT"
        rm -fd "$MNT/lost+found"
    else
        # The subshell keeps the daemon out of the case's jobs, so that `wait` does not wait for it.
        (
            stratafs mount --foreground -o "$OPTIONS,${1:-}" "$IMAGE" "$MNT" >>"$WORK/daemon.log" 2>&1 &
            echo $! >"$WORK/daemon.pid"
        )
        await daemon_has_settled
        mountpoint -q "$MNT" || { tail -n 3 "$WORK/daemon.log" && return 1; }
    fi
    cd "$MNT" || return
}

unmount_image() {
    cd /
    if [[ $INDEX == ext4 ]]; then umount "$MNT"; else stratafs umount "$MNT" && await daemon_is_gone; fi
}

# What is read after this comes from the image, and from no cache.
remount() { unmount_image && mount_image "$@"; }

# Leaves a dead mount.
kill_daemon() {
    cd /
    kill -KILL "$(<"$WORK/daemon.pid")"
    await daemon_is_gone
}

check_image() {
    [[ $INDEX == ext4 ]] || stratafs fsck -n --data "$IMAGE" >"$WORK/fsck.log" 2>&1 || { cat "$WORK/fsck.log" && false; }
}
