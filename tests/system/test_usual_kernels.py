import subprocess
import sys

import pytest

from bidsapp.methods import usual_kernels

pytestmark = pytest.mark.slow
RUN = """
import sys
from bidsapp.cli.main import main

bids, out, asked = (f"{sys.argv[1]}/{name}" for name in ("bids", "out", "asked"))
size = "--controls 2 --patients 2 --voxel-mm 3.5 --directions 12"
assert not main(["simulate", bids, *size.split()])
from bidsapp.methods import compiling

for level in ("participant", "group --permutations 20"):
    assert not main([bids, out, *level.split(), "--nprocs", "1"])
open(asked, "w").write("\\n".join(compiling.asked))
"""


def test_the_list_has_the_kernels_that_a_default_run_calls(tmp_path):
    subprocess.run([sys.executable, "-c", RUN, tmp_path], check=True)
    asked = (tmp_path / "asked").read_text().splitlines()
    assert len(asked) > 25
    assert not set(asked) - set(usual_kernels.LIST.read_text().splitlines())


def test_each_line_gives_the_signature_that_it_was_made_from():
    lines = usual_kernels.LIST.read_text().splitlines()
    for line, (_, signature) in zip(lines, usual_kernels.listed(), strict=True):
        assert usual_kernels.line_of(line.partition(";")[0], signature) == line
