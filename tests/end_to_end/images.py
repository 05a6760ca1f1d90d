"""Build the image, and run it under Singularity's conditions."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.end_to_end.tools import missing

HERE = Path(__file__).parent


@dataclass
class Image:
    """`file` stands for a .sif file, and `apptainer` for the program that runs it."""

    root: Path
    file: Path
    apptainer: Path
    log: str
    buildah: object


def lacking():
    return missing("buildah", "mmdebstrap", "bwrap", root=True)


@contextmanager
def building(folder):
    """Gives a function that waits for the image."""
    (folder / "storage.conf").write_text(
        f'[storage]\ndriver = "overlay"\ngraphroot = "{folder}/store"\nrunroot = "{folder}/run"\n'
    )
    environment = os.environ | {"CONTAINERS_STORAGE_CONF": str(folder / "storage.conf")}

    def buildah(*arguments, check=True):
        command = ["buildah", *map(str, arguments)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=check)

    def finished():
        build.wait()
        log = (folder / "log").read_text()
        assert build.returncode == 0, log[-3000:]
        limits = ["--ulimit", "nofile=1024:1024", "--ulimit", "nproc=1024:1024"]
        buildah("from", "--pull-never", *limits, "--name", "built", "localhost/voxtract")
        root = Path(buildah("mount", "built").stdout.strip())
        config = json.loads(buildah("inspect", "localhost/voxtract").stdout)["OCIv1"]["config"]
        image = Image(root, folder / "voxtract.sif", folder / "bin/apptainer", log, buildah)
        image.file.write_text(json.dumps({"root": str(root), **config}))
        image.apptainer.parent.mkdir()
        image.apptainer.write_text(f"#!{sys.executable} -I\n{(HERE / 'apptainer.py').read_text()}")
        image.apptainer.chmod(0o755)
        return image

    with (folder / "log").open("w") as log:
        build = subprocess.Popen(
            ["bash", HERE / "build_image.sh"],
            cwd=folder,
            env=environment,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        yield finished
    finally:
        if build.poll() is None:
            os.killpg(build.pid, signal.SIGTERM)
            build.wait()
        buildah("rm", "--all", check=False)
        buildah("rmi", "--all", "--force", check=False)
