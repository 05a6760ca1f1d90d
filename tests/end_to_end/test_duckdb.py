import json
import subprocess
import sys
from pathlib import Path

import bidsapp

ROWS = """
import duckdb, json, sys
with duckdb.connect(sys.argv[1], read_only=True) as stored:
    views = [name for (name,) in stored.sql("show tables").fetchall()]
    rows = {view: repr(stored.sql(f"from {view} order by all").fetchall()) for view in views}
print(json.dumps([duckdb.__version__, rows]))
"""


def test_duckdb_1_0_reads_the_same_rows_from_every_view(small, tmp_path):
    uv = [Path(sys.executable).with_name("uv"), "pip", "install", "--quiet", "--target", tmp_path]
    oldest = "1.0.0" if sys.version_info < (3, 13) else "1.1.1"
    subprocess.run([*uv, "--python", sys.executable, f"duckdb=={oldest}"], check=True)
    command = [sys.executable, "-c", ROWS, small.out / "voxtract.duckdb"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    version, rows = json.loads(done.stdout)
    assert version == oldest and "lower" in rows["clusters"]
    with bidsapp.open_database(small.out) as ours:
        assert rows == {
            view: repr(ours.sql(f"from {view} order by all").fetchall())
            for (view,) in ours.sql("show tables").fetchall()
        }
