"""What single cases need, wherever their values come from: controls, and p values from those."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from bidsapp import messages, progress
from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.errors import BadDataError, UsageError
from bidsapp.methods.stats import single_case
from bidsapp.methods.stats.neighbourhood import components
from bidsapp.methods.stats.single_case import Deviations, Family
from bidsapp.outputs.findings import Case
from bidsapp.workflows.design.study import Study
from bidsapp.workflows.inference.inference_run import InferenceRun

_LEFT_OUT = "Not compared, as no control shares their site or another level of the model."
_EXTRAPOLATED = (
    "Their covariates lie outside the controls' range, so what is normal is extrapolated."
)


def controls_of(study: Study) -> Bools:
    return np.array([participant.level == study.reference for participant in study.participants])


def deviations_in(study: Study, data: Floats) -> Deviations:
    return single_case.deviations(
        data, study.design.nuisance(study.design.omnibus), controls_of(study)
    )


def require_controls(study: Study, alpha: float) -> None:
    if not study.axis.levels or study.axis.against or study.in_interaction:
        raise UsageError(
            "The analysis individual needs a reference group. Give --test a column of groups that "
            "is in no interaction, and name the controls with --reference."
        )
    count = int(controls_of(study).sum())
    covariates = study.design.nuisance(study.design.omnibus).shape[1]
    needed = max(single_case.controls_needed(alpha), covariates + single_case.LEAST_DF)
    if count < needed:
        cause = (
            f"the smallest attainable p is {1 / (count + 1):.3f}, against an --alpha of {alpha:g}"
            if count < single_case.controls_needed(alpha)
            else f"their spread has fewer than {single_case.LEAST_DF} degrees of freedom"
        )
        raise BadDataError(
            f"The analysis individual needs {needed} participants in the group {study.reference}, "
            f"and there are {count}. With those, {cause}. Add controls, or leave out individual."
        )


class CaseTests:
    """The families of a run, and the threshold that the controls give for all of them."""

    def __init__(self, run: InferenceRun, families: Sequence[Family]) -> None:
        self._run, self._families = run, families
        self._maxima = single_case.null_maxima(families)
        self.controls = self._maxima.shape[1]  # that could be tested against the others
        self.smallest_p = 1 / (self.controls + 1)
        if self.smallest_p > (alpha := run.statistics.alpha):
            raise BadDataError(
                f"Only {self.controls} controls can be tested against the others, so no p could "
                f"reach {alpha:g}. One who is alone at their site cannot be. Add controls, or use "
                "fewer terms."
            )

    def each(self) -> Iterator[tuple[int, list[Floats]]]:
        """The row of each who can be compared, with their p by family and location."""
        study = self._run.study
        covariates, is_control = study.design.nuisance(study.design.omnibus), controls_of(study)
        possible = single_case.estimable(covariates, is_control)
        leverages = ((covariates @ np.linalg.pinv(covariates[is_control], rcond=1e-9)) ** 2).sum(
            axis=1
        )
        with progress.task("Single cases", int((~is_control).sum())) as advance:
            for row in np.flatnonzero(~is_control).tolist():
                who = study.participants[row].id
                if not possible[row]:
                    messages.warn("individual-left-out", _LEFT_OUT, who)
                    continue
                if leverages[row] > 1.5 * leverages[is_control].max():
                    messages.warn("individual-extrapolated", _EXTRAPOLATED, who)
                yield row, single_case.p_values(self._families, self._maxima, row)
                advance(1)

    def abnormal(self, family: Family, row: int, p: Floats) -> list[Ints]:
        """Connected locations that pass, each set with its peak first."""
        t = family.found.t[row]
        labels = components(
            np.nan_to_num(t) * (p <= self._run.statistics.alpha), family.neighbourhood
        )
        sets = (np.flatnonzero(labels == label) for label in range(1, labels.max() + 1))
        return [at[np.argsort(-np.abs(t[at]), kind="stable")] for at in sets]

    def methods(self, where: str, enhanced: str) -> str:
        study, chosen = self._run.study, self._run.statistics
        allowing = f", allowing for {', '.join(study.covariates)}" if study.covariates else ""
        if chosen.direction:
            allowing += f", one-sided (for {chosen.direction} values)"
        tfce = f"{enhanced} were enhanced by TFCE (Smith and Nichols, 2009). " if enhanced else ""
        return (
            f"Each other participant was compared with the group {study.reference} by a "
            f"single-case t statistic (Crawford et al., 2011){allowing}: {where}. {tfce}One "
            f"family-wise threshold of {chosen.alpha:g} held for all of a participant's tests and "
            f"metrics. It came from testing each of {self.controls} controls against the others, "
            "with an upper bound from a Gumbel fit to their largest scores. The smallest "
            f"attainable p was {self.smallest_p:.3f}."
        )


def half_range(found: Deviations, row: int) -> Floats:
    """By location, half the width of the range in which 95 % of controls like them would lie."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return found.effect[row] / found.t[row] * scipy.special.stdtrit(found.df, 0.975)


def headline(cases: Sequence[Case], alpha: float) -> str:
    who = [case.participant_id for case in cases if case.smallest_p <= alpha]
    named, verb = f": {messages.listed(who)}" if who else "", "has" if len(who) < 2 else "have"
    told = f"{len(who) or 'None'} of {len(cases)} compared with the controls {verb} a finding"
    return f"{told}{named}." if cases else ""
