"""Check each run's gradient table before any runs are joined."""

from dataclasses import replace

from bidsapp import messages
from bidsapp.core.gradients import bvec_axes
from bidsapp.methods.dwi import coherence
from bidsapp.workflows.participant.corrections.dwi_run import Part


def check_tables(parts: list[Part], fix: bool) -> dict[str, float]:
    """The coherence ratio of each run that has one. Runs that disagree keep only their b0s."""
    ratios, remedies = {}, {}
    for part in parts:
        axes = bvec_axes(part.source.stored, part.source.run.in_voxel_axes)
        verdict = coherence.check(part.scan, part.brain, axes) if part.weighted_volumes else None
        if verdict is None:
            if part.weighted_volumes:
                messages.inform(
                    "gradients-unchecked",
                    f"{part.name} has too few directions or fibres to check its b-vectors.",
                )
            continue
        ratios[part.name], remedies[part] = verdict.given, verdict.remedy
        if verdict.remedy is None:
            continue
        fault = (
            f"The b-vectors of {part.name} do not fit its fibres (coherence {verdict.given:.2f} "
            f"of the best). In {part.source.run.bvec.name}, {verdict.remedy}"
        )
        if fix:
            table = part.scan.gradients
            table = replace(table, bvecs=verdict.remedy.applied(table.bvecs, axes))
            part.scan = replace(part.scan, gradients=table)
            ratios[part.name], remedies[part] = verdict.best, None
            messages.warn("gradients-fixed", f"{fault}: --fix-gradients did so, in its own copy.")
        else:
            messages.warn(
                "gradient-check",
                f"{fault}, or give --fix-gradients for everyone: it changes only the runs that "
                "need it. Fibre directions from this run are wrong.",
            )
    _part_ways(remedies)
    return ratios


def _part_ways(remedies: dict[Part, coherence.Change | None]) -> None:
    """Runs with one and the same fault still give the right FA together."""

    def worth(remedy: coherence.Change | None) -> tuple[bool, int]:
        alike = (part for part, its in remedies.items() if its == remedy)
        return remedy is None, sum(part.weighted_volumes for part in alike)

    chosen = max(remedies.values(), key=worth, default=None)
    for part, remedy in remedies.items():
        if remedy != chosen:
            part.keep_b0s()
            messages.warn(
                "weighted-left-out",
                f"Only the b0 images of {part.name} are used, as its b-vectors disagree with "
                "those of another run.",
            )
