# Passphrases typed at a real terminal: nothing is echoed, and echo is back on afterwards, also after Ctrl-C.
# groups: auto
# user: nobody

import os
import re
import select
import subprocess
import termios

os.chdir(os.environ["WORK"])
os.mkdir("secret")


def at_terminal(command: str, *answers: str) -> None:
    """Runs stratafs on a new terminal, types an answer at each prompt, and prints what the screen shows."""
    print(f"$ {command}")
    keyboard, terminal = os.openpty()
    words = ["setsid", "--ctty", "stratafs", *command.split()]
    process = subprocess.Popen(words, stdin=terminal, stdout=terminal, stderr=terminal)
    screen, unanswered = b"", list(answers)
    while True:
        has_ended = process.poll() is not None
        if select.select([keyboard], [], [], 0.1)[0]:
            screen += os.read(keyboard, 4096)
            if re.search(rb"(for secret.img|again): \Z", screen):
                os.write(keyboard, unanswered.pop(0).encode())
        elif has_ended:
            break
    assert not unanswered
    assert termios.tcgetattr(terminal)[3] & termios.ECHO
    for line in re.sub(r"UUID [-0-9a-f]+", "UUID", screen.decode()).splitlines():
        print(f"  {line}".rstrip())
    print(f"  status {process.returncode}")


at_terminal("mkfs secret.img --size 32M --encrypt", "one\r", "two\r")
at_terminal("mkfs secret.img --size 32M --encrypt", "\r")
assert not os.path.exists("secret.img")
at_terminal("mkfs secret.img --size 32M --encrypt", " grüße \r", " grüßx\x7fe \r")
at_terminal("mount secret.img secret", "half\x03")
at_terminal("mount secret.img secret", "\x04")
at_terminal("mount secret.img secret", "a\r", "b\r", "c\r")
at_terminal("mount secret.img secret", "grüße\r", " grüße \r")
at_terminal("umount secret")
at_terminal("key add secret.img", " grüße \r", "new\r", "new\r")
at_terminal("key remove secret.img", " grüße \r")
with open("key", "w") as key_file:
    print("new", file=key_file)
at_terminal("mount secret.img secret --key-file key")
at_terminal("umount secret")
