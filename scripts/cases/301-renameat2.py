# The three flags of renameat2.
# groups: auto semantics ext4
import os
import stat

from calls import EXCHANGE, NOREPLACE, WHITEOUT, attempt, get, put, remount, renameat2, show

os.makedirs("left/folder/inner")
os.mkdir("right")
put("a", b"A")
put("b", b"B")
put("right/file", b"F")

attempt("NOREPLACE onto a name in use", renameat2, "a", "b", NOREPLACE)
attempt("NOREPLACE onto a free name", renameat2, "a", "c", NOREPLACE)
attempt("EXCHANGE with a missing name", renameat2, "b", "a", EXCHANGE)
attempt("EXCHANGE of two files", renameat2, "b", "c", EXCHANGE)
attempt("EXCHANGE of a folder with what it holds", renameat2, "left", "left/folder", EXCHANGE)
attempt("EXCHANGE of a folder and a file", renameat2, "left/folder", "right/file", EXCHANGE)
attempt("EXCHANGE with NOREPLACE", renameat2, "b", "c", EXCHANGE | NOREPLACE)
attempt("WHITEOUT with NOREPLACE onto a name in use", renameat2, "b", "c", WHITEOUT | NOREPLACE)
attempt("WHITEOUT", renameat2, "b", "d", WHITEOUT)

for _ in range(2):
    show("contents", [get(name) for name in ("c", "d", "left/folder")])
    show("links of the two parents", [os.stat(name).st_nlink for name in ("left", "right")])
    show("the exchanged folder holds", os.listdir("right/file"))
    show("the whiteout", (stat.filemode(os.stat("b").st_mode), os.stat("b").st_rdev))
    remount()
