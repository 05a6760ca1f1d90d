"""A group run's findings, in words: first those that survive the correction over the run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bidsapp.core.metric import Metric
from bidsapp.messages import listed
from bidsapp.outputs.bundle_findings import BundleFindings, Profile, Stretch
from bidsapp.outputs.findings import Cluster, Findings, Locations, RegionTest, Standing, Test
from bidsapp.outputs.reports.html import number, p_is, p_value

P_NAMES = {"fdr": "FDR-adjusted p", "uncorrected": "uncorrected p"}
SIDES = {"L": "the left hemisphere", "R": "the right hemisphere", "both": "both hemispheres"}
THIS_SIDE, EXCESS = "on this side than on the other", "'s excess on this side over the other"
HEADINGS = {
    Standing.OWN: "These pass only their own test, and may well be chance:",
    Standing.EXPLORATORY: "Exploratory, as their tests are not primary ones:",
}
MIRRORED = "Some scans are mirrored: left means ipsilateral, and right contralateral."
_NAMED = {"L": ("the left", "the right"), "R": ("the right", "the left")}
_MOST_SENTENCES = 12  # of one analysis and one standing


@dataclass(frozen=True)
class Sentence:
    text: str
    title: str = ""  # of the analysis that it speaks of
    standing: Standing = Standing.RUN

    def __str__(self) -> str:
        return f"{self.title}: {self.text}" if self.title else self.text


def p_name(test: Test) -> str:
    """Of the p that the test itself decides on."""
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


def verdict(tests: Sequence[Test]) -> str:
    """For a picture of what passes these tests: whether that holds over the run."""
    if not (passing := [test for test in tests if test.smallest_p <= test.alpha]):
        return ""
    best = min(passing, key=lambda test: test.smallest_p_run or 2)
    least = f"(smallest p_run {p_value(best.smallest_p_run or 1)})"
    return {
        Standing.RUN: f"It survives the correction over the run, at least in part {least}.",
        Standing.OWN: f"It passes only its own test {least}.",
        Standing.EXPLORATORY: "This test is exploratory.",
    }[best.standing(best.smallest_p_run)]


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
    """A sentence for each kind of finding, by standing, analysis and strength.

    If none survives the correction over the run, the first sentence says so.
    """
    tested = [found for found in findings if not found.headline]
    besides = [Sentence(found.headline, found.title) for found in findings if found.headline]
    leading, own, exploratory = (
        [
            Sentence(text, found.title if len(tested) > 1 else "", standing)
            for found in tested
            for text in _strongest(found, standing)
        ]
        for standing in Standing
    )
    told = {sentence.title for sentence in (*leading, *own, *exploratory)}
    if tested and not leading:
        tests = [test for found in tested for test in found.tests]
        leading = list(map(Sentence, _nothing_found(tests, passes_alone=bool(own))))
    elif len(tested) > 1 and (silent := [f.title for f in tested if f.title not in told]):
        leading.append(Sentence("nothing significant.", "; ".join(silent)))
    return [*leading, *besides, *own, *exploratory]


def in_lines(sentences: Sequence[Sentence], is_mirrored: bool = False) -> Iterator[str]:
    """For the terminal."""
    for standing in Standing:
        own = [str(sentence) for sentence in sentences if sentence.standing is standing]
        yield from [HEADINGS[standing]] if own and standing in HEADINGS else ()
        yield from (f"  {text}" if standing in HEADINGS else text for text in own)
        yield from [MIRRORED] if is_mirrored and standing is Standing.RUN else ()


def _strongest(found: Findings, standing: Standing) -> list[str]:
    texts = [text for _, text in sorted(_ranked_sentences(found, standing))]
    if len(texts) <= _MOST_SENTENCES + 1:
        return texts
    return [*texts[:_MOST_SENTENCES], f"The tables hold {len(texts) - _MOST_SENTENCES} more."]


def _ranked_sentences(found: Findings, standing: Standing) -> list[tuple[tuple[float, float], str]]:
    """Of bundles: the means, then the stretches that no mean tells of, then all else at once."""
    sentences, besides = [], []
    passing = [row for row in found.region_tests if row.significant]
    for test in found.tests:
        significant = [r for r in rows_of(test, passing) if test.standing(r.p_run) is standing]
        if found.bundles and not test.metric.model:
            label = test.metric.label
            besides += [f"{label} in the {row.region.described}" for row in significant]
            continue
        clusters = [
            c for c in clusters_of(test, found.clusters) if test.standing(c.p_run) is standing
        ]
        for direction in ("lower", "higher", None):
            alike = [cluster for cluster in clusters if cluster.direction == direction]
            for side in SIDES if test.is_sided else [None]:
                if own := [c for c in alike if side in (None, c.hemisphere)]:
                    sentences.append((own[0].rank, _sentence(test, own)))
            rows = [row for row in significant if row.direction == direction]
            if test.locations is Locations.NODES and found.bundles:
                told = {
                    r.region.described for r in rows if r.p_run or standing is Standing.EXPLORATORY
                }
                parts = found.bundles.stretches_of(test.metric, test.contrast, direction)
                parts = [part for part in parts if test.standing(part.p_run) is standing]
                if parts := [part for part in parts if str(part.name) not in told]:
                    text = _stretch_sentence(test, parts, found.bundles.profiles)
                    sentences.append(((2, parts[0].p), text))
            elif rows:
                along = _where_along(test, rows[0], found.bundles) if found.bundles else ""
                sentences.append((rows[0].rank, _region_sentence(test, rows) + along))
    if besides:
        named = listed(list(dict.fromkeys(besides)), 4)
        sentences.append(((3, 0), f"Among the sizes and laterality indices: {named}."))
    return sentences


def _with_p(test: Test, p: float, p_run: float | None) -> str:
    own = f"with {p_name(test)} {p_is(p)} in its own test"
    if p_run is None:
        return own
    if test.standing(p_run) is Standing.RUN:
        return f"with corrected p {p_is(p_run)} over the run"
    return f"{own} only ({p_value(p_run)} over the run)"


def _region_sentence(test: Test, rows: Sequence[RegionTest]) -> str:
    top, others = rows[0], len({(row.region.name, row.region.hemisphere) for row in rows}) - 1
    more = f", and in {others} more" if others else ""
    if others == 1 and not top.region.atlas:
        is_run = test.standing(rows[1].p_run) is Standing.RUN
        p = rows[1].p_run if is_run else rows[1].p_decisive
        more = f", and in the {rows[1].region.described} ({p_value(p or 1)})"
    return (
        f"{claim(test, top.direction)}, in the {top.region.described}, "
        f"{_with_p(test, top.p_decisive or 1, top.p_run)}{more}."
    )


def _where_along(test: Test, row: RegionTest, found: BundleFindings) -> str:
    """A sentence on the bundle's strongest stretch, if that stands as well as its mean."""
    for one in found.stretches_of(test.metric, test.contrast, row.direction):
        if str(one.name) == row.region.described and test.standing(one.p_run) is test.standing(
            row.p_run
        ):
            return f" Along the {one.name}, that shows at {one.nodes}, and most at {one.peak_node}."
    return ""


def _stretch_sentence(test: Test, stretches: Sequence[Stretch], profiles: Sequence[Profile]) -> str:
    top, others = stretches[0], len(stretches) - 1
    more = {0: "", 1: ", and in one more stretch"}.get(others, f", and in {others} more stretches")
    nodes = next(profile.nodes for profile in profiles if profile.name == top.name)
    ends = f"of {nodes[0]} to {nodes[-1]}, with its peak at {top.peak_node}"
    if top.start_name:
        ends = f"{nodes[0]} is its {top.start_name} end, {nodes[-1]} its {top.end_name} end"
    return (
        f"{claim(test, top.direction)}, at {top.nodes} of the "
        f"{top.name} ({ends}), "
        f"{_with_p(test, top.p, top.p_run)}{more}."
    )


def _sentence(test: Test, clusters: Sequence[Cluster]) -> str:
    top, sides = clusters[0], {cluster.hemisphere for cluster in clusters}
    count = "one cluster" if len(clusters) == 1 else f"{len(clusters)} clusters"
    peak = ", ".join(number(round(mm)) for mm in (top.peak_x, top.peak_y, top.peak_z))
    side = sides.pop() if len(sides) == 1 else "both"
    where = "" if test.is_sided else f" in {SIDES[side]}"
    doubt, size = "", f"{number(top.volume_mm3)} mm³"
    if top.volume_run_mm3 and top.volume_run_mm3 < top.volume_mm3:
        size += f" ({number(top.volume_run_mm3)} of which hold over the run)"
    if apparent := sum(bool(cluster.possibly_apparent) for cluster in clusters):
        which = (
            "It is"
            if len(clusters) == 1
            else f"Of these, {apparent} {'is' if apparent == 1 else 'are'}"
        )
        doubt = f" {which} possibly apparent, from misregistration."
    return (
        f"{claim(test, top.direction, top.hemisphere)}, in {count}{where}. "
        f"The {'cluster' if len(clusters) == 1 else 'strongest'} ({top.label}) covers {size} and "
        f"peaks at MNI {peak}, {_with_p(test, top.p, top.p_run)}.{doubt}"
    )


def _nothing_found(every: Sequence[Test], passes_alone: bool) -> list[str]:
    if not (tests := [test for test in every if test.is_primary]):
        what = "None of the primary tests could be made" if every else "Nothing could be tested"
        return [f"{what}: too few participants have values."]
    main = [test for test in tests if test.metric.model] or tests
    *others, last = dict.fromkeys(test.metric.label for test in main)
    where = f"{', '.join(others)}{' or ' if others else ''}{last}"
    where = where if len(others) < 8 else f"any of the {len(others) + 1} metrics"
    best, least = min(tests, key=lambda t: t.smallest_p), min(t.smallest_p_run or 1 for t in tests)
    if least > best.alpha and (len(every) > 1 or passes_alone):
        kind = "test" if len(tests) == len(every) else "primary test"
        count = f"{len(tests)} {kind}s" if len(tests) > 1 else kind
        opening = f"{where}: nothing survives the correction over the run's {count}"
        p = f"corrected p was {p_value(least)}"
    else:
        opening, p = where, f"{p_name(best)} was {p_value(best.smallest_p)}"
    sentences = [
        f"No significant effect was found in {opening}. The smallest {p}, against a threshold of "
        f"{best.alpha:g}. That is no evidence that there is no effect.",
        *_power(main),
    ]
    if too_few := out_of_reach(min(tests, key=lambda test: test.smallest_attainable_p)):
        sentences.append(too_few)
    return sentences


def _power(tests: Sequence[Test]) -> Iterator[str]:
    smallest: dict[Metric, Test] = {}
    for test in sorted(
        (t for t in tests if t.detectable_effect), key=lambda t: t.detectable_effect or 0
    ):
        smallest.setdefault(test.metric, test)
    if beyond := [t.metric.label for t in smallest.values() if is_undetectable(t)]:
        yield (
            f"At one typical place, no effect could have been found in {' or '.join(beyond)}: "
            "this study would need one that is larger than the metric's whole range."
        )
    if possible := [t for t in smallest.values() if not is_undetectable(t)][:4]:
        sizes = (f"{detectable(t)} ({t.analysis})" for t in possible)
        yield (
            "The smallest effect that one test of this study would find 4 times in 5, at one "
            f"typical place, is about {', or '.join(sizes)}."
        )
