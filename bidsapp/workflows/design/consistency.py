"""Scans that were processed differently: that can pass for a difference between groups."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from bidsapp import messages
from bidsapp.errors import BadDataError
from bidsapp.inputs.files import read_json
from bidsapp.outputs.derivatives.names import ScanFiles, sidecar_of
from bidsapp.settings.options import as_text
from bidsapp.workflows.common import derivatives
from bidsapp.workflows.engine.job import Request
from bidsapp.workflows.engine.steps import Steps
from bidsapp.workflows.participant import normalisation, preprocessing, tractography
from bidsapp.workflows.participant.models.tensor import fitting

_MEASURING = (preprocessing.STEP, fitting.STEP, normalisation.REGISTER, tractography.STEP)


def require_same_settings(request: Request, scans: Sequence[ScanFiles]) -> None:
    """Tracking counts only where bundles are analysed."""
    tracked = "bundles" in request.settings.scope.analyses
    found: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for files in scans:
        for name, value in _settings(files, tracked).items():
            found[name][f"{name} {value}"].append(str(files.id))
    if not (differing := [who_has(kinds) for kinds in found.values() if len(kinds) > 1]):
        return
    text = f"The scans were processed with different settings: {'; '.join(differing)}."
    if not request.settings.group.allow_mixed_settings:
        raise BadDataError(
            f"{text} That can pass for a difference between groups. Run the participant level "
            f"on {request.root} with the same settings for everyone, or give "
            "--allow-mixed-settings."
        )
    messages.warn("mixed-settings", text)


def warn_of_earlier_methods(scans: Sequence[ScanFiles]) -> None:
    """A step's version rises where its results were wrong, or could be better."""
    present = {step.name: step.version for step in _MEASURING}
    outdated = {
        name: None
        for files in scans
        for name, version in Steps(files.root).versions_for(str(files.id)).items()
        if version < present.get(name, 0)
    }
    if outdated:
        messages.warn(
            "method-outdated",
            f"Some results come from an earlier method of {', '.join(outdated)}. Run the "
            "participant level again: the manual's page on upgrading says what that can change.",
        )


def who_has(kinds: Mapping[str, list[str]]) -> str:
    return "; ".join(
        f"{kind} for {', '.join(who) if len(who) <= 8 else f'{len(who)} scans'}"
        for kind, who in sorted(kinds.items())
    )


def _settings(files: ScanFiles, tracked: bool) -> dict[str, str | None]:
    sidecars = derivatives.sidecars(files)
    if tracked and files.bundle_stats.is_file():
        sidecars.append(sidecar_of(files.bundle_stats))
    flags = {
        f"--{name.replace('_', '-')}": as_text(value)
        for path in sidecars
        for name, value in read_json(path).get("Parameters", {}).items()
    }
    return flags | {
        f"the method of {step} in version": str(version)
        for step, version in Steps(files.root).versions_for(str(files.id)).items()
        if tracked or step != tractography.STEP.name
    }
