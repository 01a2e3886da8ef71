# Bytes that a reader cached during an asynchronous O_DIRECT write are not served after it.
# groups: auto semantics

head -c 1M /dev/zero >file
python3 -c 'while True: open("file", "rb").read()' &
for letter in {a..l}; do
    fio --name=file --filename=file --size=1M --bs=1M --rw=write --ioengine=libaio --direct=1 --invalidate=0 \
        --buffer_pattern="\"$letter\"" --thread --output=/dev/null
    echo "stale bytes: $(tr -d "$letter" <file | wc -c)"
done | sort -u
kill $!
wait
