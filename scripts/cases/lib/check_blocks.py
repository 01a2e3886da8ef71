"""check_blocks.py FILE NOTES: prints each block that is torn, misplaced, or older than its last note.

A note is a line "OFFSET ROUND". A block is zeros, or repeats its round in 8 digits and its offset in 8 bytes.
"""

import struct
import sys

BLOCK_BYTES = 4096

with open(sys.argv[2]) as notes:
    noted = dict(map(int, line.split()) for line in notes)
if not noted:
    print("no block was noted")

with open(sys.argv[1], "rb") as file:
    data = file.read()
for offset in sorted({*range(0, len(data), BLOCK_BYTES), *noted}):
    block = data[offset : offset + BLOCK_BYTES]
    stamp = block[:8]
    if block == bytes(BLOCK_BYTES):
        stamp = b"0"
    elif block != (stamp + struct.pack("<Q", offset)) * (BLOCK_BYTES // 16):
        print(f"the block at {offset} is torn or misplaced")
        continue
    if int(stamp) < noted.get(offset, 0):
        print(f"the block at {offset} is of round {int(stamp)}, but was written in round {noted[offset]}")
