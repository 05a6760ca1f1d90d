"""The sentences of a methods section that say how a matrix was tested."""

import re
from collections.abc import Iterable, Iterator, Sequence

from bidsapp.methods.stats.neighbourhood import Neighbourhood
from bidsapp.outputs.findings import Test
from bidsapp.settings.levels import Statistics
from bidsapp.workflows.design.study import Study

_MODELS = {
    "t": "A linear model ({formula}) was tested for {tested}",
    "welch": (
        "A linear model ({formula}) was tested for {tested}, with a variance for each group "
        "(Welch, 1951; Johansen, 1980)"
    ),
    "ranksum": "The Wilcoxon rank-sum test was applied to {tested}",
    "sandwich": (
        "A marginal linear model of all visits ({formula}) was tested for {tested}, by the "
        "sandwich estimator over participants (Guillaume et al., 2014) with adjusted residuals "
        "and degrees of freedom (Bell and McCaffrey, 2002; Pustejovsky and Tipton, 2018)"
    ),
}
_AGAIN = "The same model was tested"
_SCORES = {
    "tfce": "threshold-free cluster enhancement of z (Smith and Nichols, 2009; H = 2, E = {e:g})",
    "cluster-extent": "the extent of clusters formed at an uncorrected p of {p:g}",
    "cluster-mass": "the mass of clusters formed at an uncorrected p of {p:g}",
    "voxel": "the largest statistic",
}


def with_model_once(paragraphs: Iterable[str], study: Study, chosen: Statistics) -> Iterator[str]:
    """Each analysis tells its own model. Where that is the study's, only the first need do so."""
    model, is_told = _describe_model(study, chosen), False
    for text in paragraphs:
        before, own, after = text.partition(model)
        rest = after.replace(model, _AGAIN)
        yield before + (_AGAIN if own and is_told else own) + rest
        is_told |= bool(own)


def _describe_model(study: Study, chosen: Statistics) -> str:
    model = _MODELS[study.design.statistic].format(formula=study.fitted, tested=study.tested)
    if not study.tested:
        model = "The mean difference was tested against 0"
    if study.level_contrasts:
        model += f", by the contrast {' and the contrast '.join(study.written_contrasts)}"
    if study.harmonised:
        model = (
            f"The levels of {study.blocks} were harmonised by ComBat (Johnson et al., 2007), "
            f"with their scales estimated without the tested term. {model}"
        )
    if study.sessions:
        first, second = (f"ses-{label}" for label in study.sessions)
        value = f"change from {first} to" if study.is_change else f"mean of {first} and"
        model = f"Each participant entered once, as their {value} {second}. {model}"
    sides = f"one-sided (for {chosen.direction} values)" if chosen.direction else "two-sided"
    return f"{model}, {sides}"


def describe_test(
    study: Study, chosen: Statistics, neighbourhood: Neighbourhood, test: Test
) -> str:
    design, model = study.design, _describe_model(study, chosen)
    if chosen.inference == "uncorrected":
        return f"{model}, at an uncorrected p of {chosen.alpha:g}."
    within = "" if design.blocks is None else " within blocks"
    kind = f"{'sign flips' if design.flips else f'permutations{within}'} (Freedman and Lane, 1983)"
    if study.visits:
        kind = "wild bootstraps, each with one sign for all of a participant's null residuals"
    permutations = f"{'all ' if test.exhaustive else ''}{test.permutations:,} {kind}"
    if chosen.inference == "fdr":
        return (
            f"{model}, at a false discovery rate of {chosen.alpha:g} for each metric "
            f"(Benjamini and Hochberg, 1995), with p values from {permutations}, pooled over "
            "locations."
        )
    score = _SCORES[chosen.inference].format(e=neighbourhood.extent_power, p=chosen.cluster_p)
    return (
        f"{model}. For each metric, p was corrected for the family-wise error "
        f"by {score} over {permutations}."
    )


def describe_hypotheses(study: Study, searched: Sequence[str], least_inside: float = 0) -> str:
    """Who was tested, who was mirrored and where the search was. Empty for everyone, everywhere."""
    sentences = []
    people = study.people.participants
    if study.subgroup:
        sentences.append(f"Only the {len(people)} participants with {study.subgroup} were tested.")
    if study.visits:
        counts = [len(person.scans) for person in people]
        each = " to ".join(map(str, sorted({min(counts), max(counts)})))
        sentences.append(
            f"The {len(people)} participants had {each} visits each, and {sum(counts)} in all."
        )
        parts = sorted({*re.findall(r"\bwithin\((.+?)\)", study.formula)})
        sentences += [
            f"Each participant's mean of {name} is between({name}), and a visit's departure from "
            f"it within({name})."
            for name in parts
        ]
    if how := study.mirroring:
        drawn = f", as were those of {how.drawn} in the group {study.reference}, drawn at random"
        sentences.append(
            f"The scans of the {how.met} participants with {how.condition} were mirrored"
            f"{drawn if how.drawn else ''}, so that left means ipsilateral."
        )
    if searched:
        sentences.append(f"The search was confined to {', '.join(searched)}.")
    if searched and least_inside:
        sentences.append(f"A region or a bundle was tested if {least_inside:.0%} of it lay there.")
    return " ".join(sentences)
