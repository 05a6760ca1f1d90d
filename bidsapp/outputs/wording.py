"""A group run's finding, in words."""

from collections.abc import Sequence

from bidsapp.metrics import METRICS
from bidsapp.outputs.findings import Cluster, Test
from bidsapp.outputs.html import number, p_value

P_NAMES = {"fdr": "FDR-adjusted p", "uncorrected": "uncorrected p"}
SIDES = {"L": "the left hemisphere", "R": "the right hemisphere", "both": "both hemispheres"}


def p_name(test: Test) -> str:
    return P_NAMES.get(test.inference, "corrected p")


def claim(test: Test, direction: str | None) -> str:
    """For example 'FA is lower in patient than in control'."""
    verb = f"is {direction}" if direction else "differs"
    return f"{METRICS[test.metric].label}{test.aspect} {verb} {test.positive}"


def clusters_of(test: Test, clusters: Sequence[Cluster]) -> list[Cluster]:
    own = (test.analysis, test.contrast, test.metric)
    return [found for found in clusters if (found.analysis, found.contrast, found.metric) == own]


def test_of(cluster: Cluster, tests: Sequence[Test]) -> Test:
    return next(test for test in tests if clusters_of(test, [cluster]))


def summary(tests: Sequence[Test], clusters: Sequence[Cluster]) -> list[str]:
    """A sentence for each kind of finding, the strongest first; or that there is none."""
    if not clusters:
        return _nothing_found(tests)
    sentences = []
    for test in tests:
        for direction in ("lower", "higher", None):
            if own := [c for c in clusters_of(test, clusters) if c.direction == direction]:
                sentences.append((own[0].rank, _sentence(test, own)))
    return [sentence for _, sentence in sorted(sentences)]


def _sentence(test: Test, clusters: Sequence[Cluster]) -> str:
    top, sides = clusters[0], {cluster.hemisphere for cluster in clusters}
    count = "one cluster" if len(clusters) == 1 else f"{len(clusters)} clusters"
    peak = ", ".join(number(round(mm)) for mm in (top.peak_x, top.peak_y, top.peak_z))
    return (
        f"{claim(test, top.direction)}, in {count} in "
        f"{SIDES[sides.pop() if len(sides) == 1 else 'both']}. "
        f"{'It' if len(clusters) == 1 else 'The strongest'} covers {number(top.volume_mm3)} mm³ "
        f"and peaks at MNI {peak}: {top.label} ({p_name(test)} = {p_value(top.p)})."
    )


def _nothing_found(tests: Sequence[Test]) -> list[str]:
    best = min(tests, key=lambda test: test.smallest_p)
    *others, last = dict.fromkeys(METRICS[test.metric].label for test in tests)
    sentences = [
        f"No significant effect was found in {', '.join(others)}{' or ' if others else ''}{last}. "
        f"The smallest {p_name(best)} was {p_value(best.smallest_p)}, against a threshold of "
        f"{best.alpha:g}. That is no evidence that there is no effect."
    ]
    floor = min(test.smallest_attainable_p for test in tests)
    if floor > best.alpha and best.inference not in P_NAMES:
        sentences.append(
            f"Nothing could have been significant: with these settings and "
            f"{best.permutations:,} relabellings, "
            f"the smallest attainable p is {p_value(floor)}."
        )
    return sentences
