"""Test a matrix whose locations are voxels, and write its maps, clusters and figures.

Every analysis that works on images ends here.
"""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp import messages, progress
from bidsapp.arrays import Floats
from bidsapp.errors import BadDataError
from bidsapp.image import Image
from bidsapp.methods.space.naming import hemisphere
from bidsapp.methods.stats import clusters as clustering
from bidsapp.methods.stats.engine import ContrastResult, Inference, Results, infer
from bidsapp.methods.stats.linear import eta_squared_interval
from bidsapp.methods.stats.neighbourhood import Neighbourhood
from bidsapp.metrics import METRICS
from bidsapp.outputs import group_figures
from bidsapp.outputs.findings import Cluster, GroupMean, Peak, Test
from bidsapp.outputs.names import GroupFiles
from bidsapp.outputs.writer import Writer
from bidsapp.settings import Statistics
from bidsapp.workflows import places
from bidsapp.workflows.methods_text import describe_test
from bidsapp.workflows.study import Study

MAX_CLUSTER_FIGURES = 20  # for each contrast and metric


@dataclass(frozen=True, eq=False)
class VoxelAnalysis:
    """An analysis whose locations are the voxels of `mask`."""

    name: str
    files: GroupFiles
    study: Study
    statistics: Statistics
    mask: Image
    neighbourhood: Neighbourhood
    background: Image

    def test(self, metric: str, data: Floats, out: Writer) -> tuple[list[Test], list[Cluster]]:
        with progress.task(f"Permutations, {self.name} {METRICS[metric].label}") as advance:
            results = infer(
                data, self.study.design, self.neighbourhood, inference_of(self.statistics), advance
            )
        self._say_untested(metric, results)
        tests, found = [], []
        for result in results.contrasts:
            self._write_maps(metric, result, out)
            clusters = self._clusters(metric, data, result, out)
            tests.append(self._summary(metric, results, result, clusters, out))
            found += clusters
        return tests, found

    def methods(self, test: Test) -> str:
        return describe_test(self.study, self.statistics, self.neighbourhood, test)

    def _say_untested(self, metric: str, results: Results) -> None:
        tested, label = results.contrasts[0].estimates.tested, METRICS[metric].label
        if not tested.any():
            raise BadDataError(
                f"No voxel of {label} can be tested: in each, too few participants have a value, "
                "or all have the same. Look at the participants' reports."
            )
        if not tested.all():
            messages.inform(
                "untested-voxels",
                f"{self.name}: {int((~tested).sum()):,} of {len(tested):,} voxels of {label} were "
                "not tested, as too few participants cover them or their values do not vary.",
            )

    def _write_maps(self, metric: str, result: ContrastResult, out: Writer) -> None:
        estimates, contrast = result.estimates, result.contrast
        label, unit = METRICS[metric].label, METRICS[metric].unit or "1"
        meaning = f"positive where {label}{contrast.aspect} is higher {contrast.positive}"
        maps = {
            "p": (estimates.p, 1, "Uncorrected two-sided p, found without permutation"),
            "pfwe": (result.p_fwe, 1, "Two-sided p, corrected for the family-wise error"),
            "n": (estimates.n * estimates.tested, 0, "Participants in the test"),
        }
        if contrast.is_f:
            maps["F"] = (estimates.statistic, 0, "F statistic")
            maps["effect"] = (estimates.effect, 0, "Partial eta squared")
        else:
            name, (low, high) = self._statistic_name(result), estimates.interval()
            maps[name] = (estimates.statistic, 0, f"{name} statistic, {meaning}")
            maps["cilow"] = (low, 0, "Lower end of the effect's 95 % interval, uncorrected")
            maps["cihigh"] = (high, 0, "Upper end of the effect's 95 % interval, uncorrected")
            maps["effect"] = (estimates.effect, 0, f"Effect in units of {unit}, {meaning}")
        if self.statistics.inference == "fdr":
            maps["pfdr"] = (result.p_decisive, 1, "p, adjusted for the false discovery rate")
        for stat, (values, outside, description) in maps.items():
            path = self.files.statmap(self.name, contrast.name, metric, stat)
            out.image(path, Image.filled(values, self.mask, outside), {"Description": description})

    def _clusters(
        self, metric: str, data: Floats, result: ContrastResult, out: Writer
    ) -> list[Cluster]:
        points, found = self.mask.grid.points(self.mask.data), []
        estimates = result.estimates
        for cluster in clustering.find_clusters(result, self.neighbourhood):
            at, peak = cluster.locations, points[cluster.peak]
            means = clustering.participant_means(data, at)
            statistic = float(estimates.statistic[cluster.peak])
            centre = np.average(points[at], axis=0, weights=np.abs(result.heights[at])).tolist()
            effect = float(estimates.effect[cluster.peak])
            low, high = map(float, estimates.interval(cluster.peak))
            if result.contrast.is_f and self.study.design.statistic == "t":
                rank = len(result.contrast.weights)
                low, high = eta_squared_interval(effect, rank, estimates.df[cluster.peak])
            maxima = clustering.local_maxima(cluster, result.heights, self.neighbourhood, points)
            row = Cluster(
                analysis=self.name,
                contrast=result.contrast.name,
                metric=metric,
                direction=None if result.contrast.is_f else "higher" if statistic > 0 else "lower",
                hemisphere=hemisphere(points[at]),
                label=places.label(points[at], peak),
                n_voxels=len(at),
                volume_mm3=round(len(at) * self.mask.grid.voxel_mm3, 3),
                peak_x=float(peak[0]),
                peak_y=float(peak[1]),
                peak_z=float(peak[2]),
                peak_stat=statistic,
                p_fwe=float(result.p_fwe[at].min()),
                p=float(result.p_decisive[at].min()),
                cog_x=centre[0],
                cog_y=centre[1],
                cog_z=centre[2],
                n=int(estimates.n[cluster.peak]),
                effect=effect,
                ci_low=_known(low),
                ci_high=_known(high),
                peaks=tuple(
                    Peak(*map(float, (*points[v], estimates.statistic[v], result.p_fwe[v])))
                    for v in maxima
                ),
                groups=group_means(self.study, means),
                regions=places.regions(points[at]),
                values={
                    member.id: _known(mean)
                    for member, mean in zip(self.study.members, means, strict=True)
                },
            )
            found.append((row, at, means))
        found.sort(key=lambda item: item[0].rank)

        clusters = [row for row, *_ in found]
        for place, (row, at, means) in enumerate(found[:MAX_CLUSTER_FIGURES]):
            own = np.full(len(points), np.nan)
            own[at] = result.estimates.statistic[at]
            picture = group_figures.cluster_figure(
                self.background,
                Image.filled(own, self.mask, np.nan),
                self._statistic_name(result),
                (row.peak_x, row.peak_y, row.peak_z),
                means,
                metric,
                self.study.axis,
                self.study.is_change,
            )
            clusters[place] = replace(
                row, figure=self._save(metric, result, f"rank{place + 1}", picture, out)
            )
        return clusters

    def _summary(
        self,
        metric: str,
        results: Results,
        result: ContrastResult,
        clusters: list[Cluster],
        out: Writer,
    ) -> Test:
        shown = result.significant if clusters else result.estimates.tested
        statistic = Image.filled(
            np.where(shown, result.estimates.statistic, np.nan), self.mask, np.nan
        )
        peaks = [(found.peak_x, found.peak_y, found.peak_z) for found in clusters]
        picture = group_figures.overview(
            self.background, statistic, self._statistic_name(result), peaks
        )
        return Test(
            analysis=self.name,
            contrast=result.contrast.name,
            metric=metric,
            statistic=self._statistic_name(result),
            positive=result.contrast.positive,
            aspect=result.contrast.aspect,
            inference=self.statistics.inference,
            alpha=self.statistics.alpha,
            n=len(self.study.members),
            df=self.study.design.df if self.study.design.statistic == "t" else None,
            n_locations=int(result.estimates.tested.sum()),
            permutations=results.permutations,
            exhaustive=results.exhaustive,
            smallest_attainable_p=results.smallest_p,
            smallest_p=float(result.p_decisive.min()),
            figure=self._save(metric, result, "overview", picture, out),
        )

    def _statistic_name(self, result: ContrastResult) -> str:
        if self.study.design.statistic == "ranksum":
            return "z"
        return "F" if result.contrast.is_f else "t"

    def _save(
        self, metric: str, result: ContrastResult, what: str, picture: bytes, out: Writer
    ) -> str:
        path = self.files.figure(
            self.name, f"contrast-{result.contrast.name}_param-{metric}_{what}"
        )
        out.file(path, picture)
        return path.relative_to(self.files.root).as_posix()


def inference_of(chosen: Statistics) -> Inference:
    return Inference(
        chosen.inference, chosen.permutations, chosen.seed, chosen.alpha, chosen.cluster_p
    )


def group_means(study: Study, values: Floats) -> tuple[GroupMean, ...]:
    groups = np.array([member.group for member in study.members])
    means = []
    for level in dict.fromkeys(groups[np.argsort(study.axis.positions, kind="stable")].tolist()):
        own = values[(groups == level) & np.isfinite(values)]
        spread = float(own.std(ddof=1)) if len(own) > 1 else None
        means.append(GroupMean(level, len(own), float(own.mean()) if len(own) else None, spread))
    return tuple(means)


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
