"""A stand-in for `apptainer`, on bubblewrap, with the harshest conditions of a cluster.

The root is read-only, the user has no name and no home, and there is no network. There is no
/tmp, so besides what is bound it has only /dev/shm to write to.
"""

import argparse
import json
import os
from pathlib import Path

parser = argparse.ArgumentParser()
parser.add_argument("verb", choices=["run", "exec"])
parser.add_argument("--cleanenv", action="store_true")
parser.add_argument("--env", action="append", default=[])
parser.add_argument("--bind", action="append", default=[])
parser.add_argument("image", type=Path)
parser.add_argument("arguments", nargs=argparse.REMAINDER)
given = parser.parse_args()
image = json.loads(given.image.read_text())

# The root is put together from the image's folders, so that mount points can be made in it.
command = ["bwrap", "--unshare-all", "--uid", "1234", "--gid", "1234", "--die-with-parent"]
for part in Path(image["root"]).iterdir():
    if part.is_symlink():
        command += ["--symlink", part.readlink(), f"/{part.name}"]
    elif part.name not in ("dev", "proc", "tmp"):
        command += ["--ro-bind", part, f"/{part.name}"]
command += ["--dev", "/dev", "--proc", "/proc", "--clearenv"]
for bind in given.bind:
    outside, inside, *mode = bind.split(":")
    command += ["--ro-bind" if mode == ["ro"] else "--bind", outside, inside]
for setting in [*image["Env"], *given.env]:
    command += ["--setenv", *setting.split("=", 1)]
entrypoint = image["Entrypoint"] if given.verb == "run" else []
command += ["--remount-ro", "/", *entrypoint, *given.arguments]
os.execvp("bwrap", command)
