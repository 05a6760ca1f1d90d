"""Check each run's gradient table before any runs are joined."""

from dataclasses import replace

from bidsapp import messages
from bidsapp.core.gradients import bvec_axes
from bidsapp.methods.dwi import coherence
from bidsapp.workflows.participant.corrections.dwi_run import DwiRun


def check_tables(runs: list[DwiRun], fix: bool) -> dict[str, float]:
    """The coherence ratio of each run that has one. Runs that disagree keep only their b0s."""
    ratios, remedies = {}, {}
    for run in runs:
        axes = bvec_axes(run.acquisition.stored, run.acquisition.run.in_voxel_axes)
        verdict = coherence.check(run.scan, run.brain, axes) if run.weighted_volumes else None
        if verdict is None:
            if run.weighted_volumes:
                messages.inform(
                    "gradients-unchecked",
                    f"{run.name} has too few directions or fibres to check its b-vectors.",
                )
            continue
        ratios[run.name], remedies[run] = verdict.given, verdict.remedy
        if verdict.remedy is None:
            continue
        fault = (
            f"The b-vectors of {run.name} do not fit its fibres (coherence {verdict.given:.2f} "
            f"of the best). In {run.acquisition.run.bvec.name}, {verdict.remedy}"
        )
        if fix:
            table = run.scan.gradients
            table = replace(table, bvecs=verdict.remedy.applied(table.bvecs, axes))
            run.scan = replace(run.scan, gradients=table)
            ratios[run.name], remedies[run] = verdict.best, None
            messages.warn("gradients-fixed", f"{fault}: --fix-gradients did so, in its own copy.")
        else:
            messages.warn(
                "gradient-check",
                f"{fault}, or give --fix-gradients for everyone: it changes only the runs that "
                "need it. Fibre directions from this run are wrong.",
            )
    _drop_disagreeing(remedies)
    return ratios


def _drop_disagreeing(remedies: dict[DwiRun, coherence.Change | None]) -> None:
    """Runs with one and the same fault still give the right FA together."""

    def worth(remedy: coherence.Change | None) -> tuple[bool, int]:
        alike = (run for run, its in remedies.items() if its == remedy)
        return remedy is None, sum(run.weighted_volumes for run in alike)

    chosen = max(remedies.values(), key=worth, default=None)
    for run, remedy in remedies.items():
        if remedy != chosen:
            run.keep_b0s()
            messages.warn(
                "weighted-left-out",
                f"Only the b0 images of {run.name} are used, as its b-vectors disagree with "
                "those of another run.",
            )
