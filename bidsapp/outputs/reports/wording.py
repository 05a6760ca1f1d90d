"""A group run's finding, in words."""

from collections.abc import Sequence
from dataclasses import dataclass

from bidsapp.core.bundle import NODES
from bidsapp.core.metric import Metric
from bidsapp.messages import listed
from bidsapp.outputs.bundle_findings import Stretch
from bidsapp.outputs.findings import Cluster, Findings, Locations, RegionTest, Test
from bidsapp.outputs.reports.html import number, p_is, p_value

P_NAMES = {"fdr": "FDR-adjusted p", "uncorrected": "uncorrected p"}
SIDES = {"L": "the left hemisphere", "R": "the right hemisphere", "both": "both hemispheres"}
THIS_SIDE, EXCESS = "on this side than on the other", "'s excess on this side over the other"
_NAMED = {"L": ("the left", "the right"), "R": ("the right", "the left")}


@dataclass(frozen=True)
class Sentence:
    text: str
    title: str = ""  # of the analysis that it speaks of

    def __str__(self) -> str:
        return f"{self.title}: {self.text}" if self.title else self.text


def p_name(test: Test) -> str:
    return P_NAMES.get(test.inference, "corrected p")


def claim(test: Test, direction: str | None, hemisphere: str | None = None) -> str:
    """For example 'FA is lower in patient than in control'. An asymmetry has a `hemisphere`."""
    verb = f"is {direction}" if direction else "differs"
    aspect = test.aspect
    positive = test.positive
    if sides := _NAMED.get(hemisphere or ""):
        aspect = aspect.replace(EXCESS, "'s excess on {} over {}".format(*sides))
        positive = "on {} than on {}".format(*sides) if positive == THIS_SIDE else positive
    return f"{test.metric.label}{aspect} {verb} {positive}"


def detectable(test: Test) -> str:
    """For example '0.00023 in FA per year of age'."""
    metric = test.metric
    size = number(metric.scale * (test.detectable_effect or 0), 2)
    return " ".join(filter(None, (size, metric.after_number, "in", metric.label, test.slope.per)))


def is_undetectable(test: Test) -> bool:
    """Whether that effect is more than the metric can vary; for a slope, across the study."""
    span = test.metric.span
    return span is not None and (test.detectable_effect or 0) * test.slope.span > span


def out_of_reach(test: Test) -> str:
    """A sentence, if there are too few permutations for any finding."""
    if test.smallest_attainable_p <= test.alpha or test.inference in P_NAMES:
        return ""
    return (
        f"Nothing could have been significant: with these settings and {test.permutations:,} "
        f"permutations, the smallest attainable p is {p_value(test.smallest_attainable_p)}."
    )


def clusters_of(test: Test, clusters: Sequence[Cluster]) -> list[Cluster]:
    own = (test.analysis, test.contrast, test.metric)
    return [found for found in clusters if (found.analysis, found.contrast, found.metric) == own]


def test_of(cluster: Cluster, tests: Sequence[Test]) -> Test:
    return next(test for test in tests if clusters_of(test, [cluster]))


def rows_of(test: Test, rows: Sequence[RegionTest]) -> list[RegionTest]:
    """The strongest first."""
    own = (row for row in rows if (row.contrast, row.metric) == (test.contrast, test.metric))
    return sorted(own, key=lambda row: row.rank)


def summary(findings: Sequence[Findings]) -> list[Sentence]:
    """A sentence for each kind of finding, by analysis and strength; or that there is none."""
    tested = [found for found in findings if not found.headline]
    besides = [Sentence(found.headline, found.title) for found in findings if found.headline]
    return [*(_summary(tested) if tested else []), *besides]


def _summary(findings: Sequence[Findings]) -> list[Sentence]:
    sentences = [
        Sentence(text, found.title if len(findings) > 1 else "")
        for found in findings
        for _, text in sorted(_ranked_sentences(found))
    ]
    if not sentences:
        return list(map(Sentence, _nothing_found([t for found in findings for t in found.tests])))
    if silent := [found.title for found in findings if not _ranked_sentences(found)]:
        sentences.append(Sentence("nothing significant.", "; ".join(silent)))
    return sentences


def _ranked_sentences(found: Findings) -> list[tuple[tuple[float, float], str]]:
    """Of bundles: the means, then the stretches that no mean tells of, then all else at once."""
    sentences, besides = [], []
    for test in found.tests:
        significant = [row for row in rows_of(test, found.region_tests) if row.significant]
        if found.bundles and not test.metric.model:
            label = test.metric.label
            besides += [f"{label} in the {row.region.described}" for row in significant]
            continue
        for direction in ("lower", "higher", None):
            alike = [c for c in clusters_of(test, found.clusters) if c.direction == direction]
            for side in SIDES if test.is_sided else [None]:
                if own := [c for c in alike if side in (None, c.hemisphere)]:
                    sentences.append((own[0].rank, _sentence(test, own)))
            rows = [row for row in significant if row.direction == direction]
            if test.locations is Locations.NODES and found.bundles:
                told = {row.region.described for row in rows}
                parts = found.bundles.stretches_of(test.metric, test.contrast, direction)
                if parts := [part for part in parts if str(part.name) not in told]:
                    sentences.append(((2, parts[0].p), _stretch_sentence(test, parts)))
            elif rows:
                sentences.append((rows[0].rank, _region_sentence(test, rows)))
    if besides:
        named = listed(list(dict.fromkeys(besides)), 4)
        sentences.append(((3, 0), f"Significant among the sizes and laterality indices: {named}."))
    return sentences


def _region_sentence(test: Test, rows: Sequence[RegionTest]) -> str:
    top, others = rows[0], len({(row.region.name, row.region.hemisphere) for row in rows}) - 1
    more = f", and in {others} more" if others else ""
    if others == 1 and not top.region.atlas:
        more = f", and in the {rows[1].region.described} ({p_value(rows[1].p_decisive or 1)})"
    return (
        f"{claim(test, top.direction)}, in the {top.region.described}, with {p_name(test)} "
        f"{p_is(top.p_decisive or 1)}{more}."
    )


def _stretch_sentence(test: Test, stretches: Sequence[Stretch]) -> str:
    top, others = stretches[0], len(stretches) - 1
    more = {0: "", 1: ", and in one more stretch"}.get(others, f", and in {others} more stretches")
    return (
        f"{claim(test, top.direction)}, at nodes {top.first_node} to {top.last_node} of the "
        f"{top.name} (1 is its {top.start_name} end, {NODES} its {top.end_name} end), with "
        f"{p_name(test)} {p_is(top.p)}{more}."
    )


def _sentence(test: Test, clusters: Sequence[Cluster]) -> str:
    top, sides = clusters[0], {cluster.hemisphere for cluster in clusters}
    count = "one cluster" if len(clusters) == 1 else f"{len(clusters)} clusters"
    peak = ", ".join(number(round(mm)) for mm in (top.peak_x, top.peak_y, top.peak_z))
    side = sides.pop() if len(sides) == 1 else "both"
    where = "" if test.is_sided else f" in {SIDES[side]}"
    doubt = ""
    if apparent := sum(bool(cluster.possibly_apparent) for cluster in clusters):
        which = (
            "It is"
            if len(clusters) == 1
            else f"Of these, {apparent} {'is' if apparent == 1 else 'are'}"
        )
        doubt = f" {which} possibly apparent, from misregistration."
    return (
        f"{claim(test, top.direction, top.hemisphere)}, in {count}{where}. "
        f"The {'cluster' if len(clusters) == 1 else 'strongest'} ({top.label}) covers "
        f"{number(top.volume_mm3)} mm³ and peaks at MNI {peak}, with {p_name(test)} "
        f"{p_is(top.p)}.{doubt}"
    )


def _nothing_found(tests: Sequence[Test]) -> list[str]:
    if not tests:
        return ["Nothing could be tested: too few participants have values."]
    best = min(tests, key=lambda test: test.smallest_p)
    main = [test for test in tests if test.metric.model] or tests
    *others, last = dict.fromkeys(test.metric.label for test in main)
    sentences = [
        f"No significant effect was found in {', '.join(others)}{' or ' if others else ''}{last}. "
        f"The smallest {p_name(best)} was {p_value(best.smallest_p)}, against a threshold of "
        f"{best.alpha:g}. That is no evidence that there is no effect."
    ]
    smallest: dict[Metric, Test] = {}
    for test in sorted(
        (t for t in main if t.detectable_effect), key=lambda t: t.detectable_effect or 0
    ):
        smallest.setdefault(test.metric, test)
    if beyond := [t.metric.label for t in smallest.values() if is_undetectable(t)]:
        sentences.append(
            f"At one typical place, no effect could have been found in {' or '.join(beyond)}: "
            "this study would need one that is larger than the metric's whole range."
        )
    if possible := [t for t in smallest.values() if not is_undetectable(t)]:
        sizes = (f"{detectable(t)} ({t.analysis})" for t in possible)
        sentences.append(
            f"The smallest effect that this study would find 4 times in 5, at one typical place, "
            f"is about {', or '.join(sizes)}."
        )
    if too_few := out_of_reach(min(tests, key=lambda test: test.smallest_attainable_p)):
        sentences.append(too_few)
    return sentences
