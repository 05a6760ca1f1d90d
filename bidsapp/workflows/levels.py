"""Run a level of the BIDS App."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from bidsapp import messages, threads
from bidsapp.errors import VoxtractError
from bidsapp.inputs.config import read_config
from bidsapp.inputs.dataset import open_dataset
from bidsapp.options import build
from bidsapp.outputs import database, description
from bidsapp.outputs.records import record_stamps
from bidsapp.settings import OPTIONS, Invocation, Settings, setting_name
from bidsapp.workflows import plan
from bidsapp.workflows.group import run_group
from bidsapp.workflows.job import Request
from bidsapp.workflows.participant import run_participants


def run_level(
    bids_dir: Path, root: Path, level: str, given: Mapping[str, Any], command: str
) -> list[Path]:
    """Run with the settings that were `given` by name, and return the paths of the reports."""
    invocation = build(Invocation, given)
    chosen = {
        n: value for n, value in given.items() if value is not None and n not in vars(invocation)
    }
    settings = Settings.from_values(
        (read_config(invocation.config) if invocation.config else {}) | chosen
    )
    used = {name for section in settings.used_at(level).values() for name in vars(section)}
    idle = set(map(setting_name, chosen)) - used
    for item in OPTIONS:
        if item.name in idle:
            messages.inform("other-level", f"{item.flag} has no effect at the {level} level.")
    request = Request(open_dataset(bids_dir, settings.selection), root, settings, command)
    description.check_output_folder(root, bids_dir)
    if invocation.dry_run:
        (plan.plan_group if level == "group" else plan.plan_participants)(request)
        return []

    work_dir = settings.resources.work_dir
    if work_dir:
        description.require_outside(work_dir, bids_dir)
        description.require_writable(work_dir)
    description.describe_derivative(root, request.dataset.name, bids_dir)
    with threads.limited(settings.resources.nprocs), threadpool_limits(1):
        try:
            reports = (run_group if level == "group" else run_participants)(request)
        except Exception:
            with suppress(OSError, VoxtractError):  # the first fault is the one to report
                if record_stamps(root):
                    database.refresh(root, work_dir)
            raise
        database.refresh(root, work_dir)
    return reports
