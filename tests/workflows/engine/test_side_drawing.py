import os
import subprocess
import sys

import pytest

from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import skeleton_figures
from bidsapp.outputs.figures.drawings import Drawing, write_figure
from bidsapp.system import threads
from bidsapp.workflows.engine import workers
from bidsapp.workflows.engine.side_drawing import SideDrawing


def drawn(folder, cores):
    def work(out):
        for n in range(4):
            drawing = Drawing.of(skeleton_figures.distances, ["a", "b"], ["x", "y"], [1.0, n])
            write_figure(out, folder / f"{n}.png", drawing, "A caption.", (["n"], [[n]]))

    with threads.limited(cores), SideDrawing.opened() as side:
        side.during(work)(out := Writer())
    return [(path.relative_to(folder), path.read_bytes()) for path in out.written]


@pytest.mark.parametrize("is_killed", [False, True])
def test_figures_are_the_same_whichever_process_draws_them(tmp_path, monkeypatch, is_killed):
    pools, new_pool = [], workers.new_pool

    def watched(size):
        pools.append(new_pool(size))
        if is_killed:
            pools[-1].submit(os._exit, 1)
        return pools[-1]

    monkeypatch.setattr(workers, "new_pool", watched)
    alone = drawn(tmp_path / "alone", 1)
    assert (len(alone), pools) == (20, [])
    assert drawn(tmp_path / "shared", 2) == alone
    assert len(pools) == 1


def test_a_pool_can_be_killed_where_no_pgrep_is_installed(tmp_path):
    """As in the image. A worker that outlived this would keep the command from ever ending."""
    script = (
        "import multiprocessing, os; from bidsapp.workflows.engine import workers\n"
        "(pool := workers.new_pool(1)).submit(os.getpid).result()\n"
        "pool.shutdown(kill_workers=True); os._exit(len(multiprocessing.active_children()))"
    )
    subprocess.run([sys.executable, "-c", script], env={"PATH": str(tmp_path)}, check=True)
