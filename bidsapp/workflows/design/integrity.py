"""The group level takes only what the participant level wrote."""

from collections.abc import Sequence
from pathlib import Path

from bidsapp import messages
from bidsapp.errors import BadDataError, MissingInputError
from bidsapp.inputs.files import sha256_by_path
from bidsapp.outputs.derivatives import bundle_tables, names
from bidsapp.outputs.derivatives.names import ScanFiles, sidecar_of
from bidsapp.settings.levels import Scope
from bidsapp.workflows.design.history import History
from bidsapp.workflows.engine.job import Request
from bidsapp.workflows.engine.steps import Steps


def require_as_written(request: Request, scans: Sequence[ScanFiles], history: History) -> None:
    steps, expected, unknown = Steps(request.root), dict[Path, str](), []
    for files in scans:
        written = steps.outputs_of(str(files.id))
        if names.name_of(files.root, files.mask) not in written:  # its stamps were removed
            for record in history.of(files):
                rows = (row for row in record.tables["files"] if row["role"] == "output")
                written = {row["path"]: row["sha256"] for row in rows} | written
        if not written:
            unknown.append(str(files.id))
        hashes = {files.root / name: sha256 for name, sha256 in written.items()}
        for path in _read_by_groups(files, request.settings.scope, list(hashes)):
            if not path.is_file():
                raise MissingInputError(f"{path} is missing. Run the participant level again.")
            if path.suffix != ".json" and (sha256 := hashes.get(path)):
                expected[path] = sha256
    for path, sha256 in sha256_by_path(list(expected)).items():
        if sha256 != expected[path]:
            raise BadDataError(
                f"{path} is not what voxtract wrote: it was overwritten or damaged. Run the "
                "participant level again."
            )
    if unknown:
        messages.warn(
            "results-unverified",
            f"No stamp or record tells whether the maps of {messages.listed(unknown)} are as "
            f"voxtract wrote them. To be sure, run the participant level again.",
        )


def _read_by_groups(files: ScanFiles, scope: Scope, written: Sequence[Path]) -> list[Path]:
    """Of the files that were written. The others, such as the corrected scan, may be deleted."""
    params = {"fa", "md", *scope.metrics}
    params |= {"ad", "rd"} if "optic" in scope.analyses else set()
    params |= {"s0"} if "asymmetry" in scope.analyses else set()
    wanted = {files.mask, files.qc, files.to_standard, files.standard("fa"), files.optic_mask()}
    wanted |= {*map(files.native, params), *map(sidecar_of, (files.mask, files.preprocessed))}
    wanted |= {*map(sidecar_of, (files.native("fa"), files.to_standard))}
    if "optic" not in scope.analyses:
        wanted.remove(files.optic_mask())
    if {"bundles", "individual"} & {*scope.analyses} and files.bundle_stats.is_file():
        wanted |= {*bundle_tables.table_paths(files), sidecar_of(files.bundle_stats)}
        wanted |= {path for path in written if "_tract-" in path.name and path.suffix == ".gz"}
    return [path for path in written if path in wanted]
