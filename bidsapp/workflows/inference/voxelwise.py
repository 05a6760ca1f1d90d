"""Test a matrix whose locations are voxels, and write its maps, clusters and figures.

Every analysis that works on images ends here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp import messages, progress
from bidsapp.core.arrays import Array, Bools, Floats, Ints
from bidsapp.core.image import Image
from bidsapp.core.metric import Metric
from bidsapp.errors import BadDataError
from bidsapp.methods.asymmetry.misregistration import Mismatch
from bidsapp.methods.space.naming import hemisphere
from bidsapp.methods.stats import clusters as clustering
from bidsapp.methods.stats.effect_sizes import cohen_d
from bidsapp.methods.stats.engine import ContrastResult, Results, infer
from bidsapp.methods.stats.linear import eta_squared_interval
from bidsapp.methods.stats.neighbourhood import Neighbourhood
from bidsapp.outputs.derivatives.headers import (
    ESTIMATE,
    MNI,
    NO_INTENT,
    P_VALUE,
    statistic_intent,
    stored_type,
)
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import group_figures
from bidsapp.outputs.figures.drawings import Drawing, write_figure
from bidsapp.outputs.findings import Cluster, Peak, Test, known
from bidsapp.settings.levels import Statistics
from bidsapp.workflows.design.study import Study
from bidsapp.workflows.inference import captions
from bidsapp.workflows.inference.inference_run import InferenceRun
from bidsapp.workflows.inference.methods_text import describe_test
from bidsapp.workflows.inference.person_summaries import group_means, group_slopes
from bidsapp.workflows.inference.stored_matrices import keep_matrix
from bidsapp.workflows.inference.summaries import (
    inference_of,
    overview_path,
    sizes_at,
    spare_copy,
    statistic_name,
    summarise,
)
from bidsapp.workflows.spaces.atlas_labels import AtlasLabels

MAX_CLUSTER_FIGURES = 20  # for each contrast and metric


@dataclass(frozen=True, eq=False, kw_only=True)
class VoxelAnalysis:
    """An analysis whose locations are the voxels of `mask`.

    Where --mask leaves only a part of what was measured, `whole` is the mask of all that.
    """

    run: InferenceRun
    atlases: AtlasLabels
    mask: Image
    neighbourhood: Neighbourhood
    background: Image
    whole: Image | None = None
    thicken: Callable[[Image], Image] | None = None  # for a skeleton, which is hard to see
    spans_brain: bool = True  # else all of the mask is still one place, and never "widespread"
    quantity = ""  # follows the metric's name on the axis of a plot

    @property
    def study(self) -> Study:
        return self.run.study

    @property
    def statistics(self) -> Statistics:
        return self.run.statistics

    def test_each(
        self, metrics: Sequence[Metric], matrix_of: Callable[[Metric], Floats], out: Writer
    ) -> tuple[tuple[Test, ...], tuple[Cluster, ...]]:
        """One metric after another, so that only one matrix is held."""
        tests, clusters = list[Test](), list[Cluster]()
        for metric in metrics:
            own, found = self.test(metric, self.searched(matrix_of(metric)), out)
            if found and (tissue := self.run.without_water.get(metric)):
                found = self._with_tissue(found, self.searched(matrix_of(tissue)))
            tests += own
            clusters += found
        return tuple(tests), tuple(clusters)

    def _with_tissue(self, clusters: list[Cluster], data: Floats) -> list[Cluster]:
        means = (self.means(data, np.array(own.locations)) for own in clusters)
        return [
            replace(cluster, tissue_values=tuple(map(known, own)))
            for cluster, own in zip(clusters, means, strict=True)
        ]

    def searched(self, data: Floats) -> Floats:
        """The columns of `mask`, from those of `whole`."""
        return data if self.whole is None else columns_in(data, self.mask, self.whole)

    def results(self, metric: Metric, data: Floats) -> Results:
        with (
            progress.task(f"Permutations, {self.run.analysis} {metric.label}") as advance,
            spare_copy(data, self.run.work_dir) as refill,
        ):
            inference = inference_of(self.statistics)
            return infer(
                data,
                self.study.design,
                self.neighbourhood,
                inference,
                advance=advance,
                refill=refill,
            )

    def kept(self, tested: Bools) -> tuple[Image, Bools]:
        """The mask of the matrix's columns, and which of those were tested."""
        return self.mask, tested

    def means(self, data: Floats, at: Array) -> Floats:
        return clustering.participant_means(data, at)

    def test(self, metric: Metric, data: Floats, out: Writer) -> tuple[list[Test], list[Cluster]]:
        results = self.results(metric, data)
        self._report_untested(metric, results)
        mask, tested = self.kept(results.contrasts[0].estimates.tested)
        keep_matrix(self.run, metric, data, tested, columns=mask, out=out)
        tests, found = [], []
        for result in results.contrasts:
            self._write_maps(metric, result, out)
            clusters = self._clusters(metric, data, result, out)
            figure = self._write_overview(metric, result, clusters, out)
            tests.append(summarise(self.run, metric, results, result, out=out, figure=figure))
            found += clusters
        return tests, found

    def methods(self, test: Test) -> str:
        return describe_test(self.study, self.statistics, self.neighbourhood, test)

    def _report_untested(self, metric: Metric, results: Results) -> None:
        tested, label = results.contrasts[0].estimates.tested, metric.label
        if not tested.any():
            raise BadDataError(
                f"No voxel of {label} can be tested: in each, too few participants have a value, "
                "or all have the same. Look at the participants' reports."
            )
        if not tested.all():
            messages.inform(
                "untested-voxels",
                f"{self.run.analysis}: {int((~tested).sum()):,} of {len(tested):,} voxels of "
                f"{label} were not tested, as too few participants cover them or their values do "
                "not vary.",
            )

    def _write_maps(self, metric: Metric, result: ContrastResult, out: Writer) -> None:
        estimates, contrast = result.estimates, result.contrast
        label, unit = metric.label, metric.unit or "1"
        meaning = f"positive where {label}{contrast.aspect} is higher {contrast.positive}"
        name, df = statistic_name(self.study, result), estimates.df[estimates.tested]
        intents = {name: statistic_intent(name, df, len(contrast.weights)), "n": NO_INTENT}
        intents |= dict.fromkeys(("p", "pfwe", "pfdr"), P_VALUE)
        sides = "one-sided" if self.statistics.direction else "two-sided"
        maps = {
            "p": (estimates.p, 1, f"Uncorrected {sides} p, found without permutation"),
            "pfwe": (result.p_fwe, 1, f"{sides.capitalize()} p, corrected within this test"),
            "n": (estimates.n * estimates.tested, 0, "Participants in the test"),
        }
        if contrast.is_f:
            maps["F"] = (estimates.statistic, 0, "F statistic")
            maps["effect"] = (estimates.effect, 0, "Partial eta squared")
        else:
            low, high = estimates.interval()
            maps[name] = (estimates.statistic, 0, f"{name} statistic, {meaning}")
            maps["cilow"] = (low, 0, "Lower end of the effect's 95 % interval, uncorrected")
            maps["cihigh"] = (high, 0, "Upper end of the effect's 95 % interval, uncorrected")
            maps["partialr"] = (estimates.partial_r, 0, f"Partial correlation, {meaning}")
            if contrast.differences:
                maps["cohend"] = (cohen_d(estimates, contrast), 0, f"Cohen's d, {meaning}")
            unit = f"{unit} {self.study.slope.per}".strip()
            maps["effect"] = (estimates.effect, 0, f"Effect in units of {unit}, {meaning}")
        if self.statistics.inference == "fdr":
            maps["pfdr"] = (result.p_decisive, 1, "p, adjusted for the false discovery rate")
        fill = self.mask.filler(self.mask.affine)
        for stat, (values, outside, description) in maps.items():
            path = self.run.files.statmap(self.run.analysis, contrast.name, metric, stat)
            sidecar: dict[str, object] = {"Description": description}
            if stat == name != "z":
                sidecar["ResidualDegreesOfFreedomRange"] = [float(df.min()), float(df.max())]
            image = fill(values.astype(stored_type(values)), outside)
            intent = intents.get(stat, ESTIMATE)
            out.image(path, image, sidecar, intent=intent, space=MNI)
        if self.thicken:
            path = self.run.files.statmap(self.run.analysis, contrast.name, metric, "thickened")
            sidecar = {
                "Description": "The statistic where it is significant, thickened for display"
            }
            image = self.shown(result, result.significant)
            out.image(path, image, sidecar, intent=intents[name], space=MNI)

    def _clusters(
        self, metric: Metric, data: Floats, result: ContrastResult, out: Writer
    ) -> list[Cluster]:
        points, found = self.mask.grid.points(self.mask.data), []
        estimates, tested = result.estimates, int(result.estimates.tested.sum())
        spans_brain = self.spans_brain and (self.whole is None or self.whole is self.mask)
        for cluster in clustering.find_clusters(result, self.neighbourhood):
            at, peak = cluster.locations, points[cluster.peak]
            means = self.means(data, at)
            statistic = float(estimates.statistic[cluster.peak])
            centre = np.average(points[at], axis=0, weights=np.abs(result.heights[at])).tolist()
            effect = float(estimates.effect[cluster.peak])
            low, high = map(float, estimates.interval(cluster.peak))
            if result.contrast.is_f and self.study.design.statistic == "t":
                rank = len(result.contrast.weights)
                low, high = eta_squared_interval(effect, rank, estimates.df[cluster.peak])
            maxima = clustering.local_maxima(cluster, result.heights, self.neighbourhood, points)
            row = Cluster(
                analysis=self.run.analysis,
                contrast=result.contrast.name,
                metric=metric,
                direction=None if result.contrast.is_f else "higher" if statistic > 0 else "lower",
                hemisphere=hemisphere(points[at]),
                label=self.atlases.label(points[at], len(at) / tested if spans_brain else 0),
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
                ci_low=known(low),
                ci_high=known(high),
                sizes=sizes_at(result, cluster.peak),
                peaks=tuple(
                    Peak(*map(float, (*points[v], estimates.statistic[v], result.p_fwe[v])))
                    for v in maxima
                ),
                groups=group_means(self.study, means),
                slopes=group_slopes(self.study, means[:, None])[0],
                regions=self.atlases.regions(points[at]),
                locations=tuple(at.tolist()),
                values={
                    participant.name: known(mean)
                    for participant, mean in zip(self.study.participants, means, strict=True)
                },
            )
            found.append((row, at, means))
        found.sort(key=lambda item: item[0].rank)

        clusters = [row for row, *_ in found]
        for place, (row, at, means) in enumerate(found[:MAX_CLUSTER_FIGURES]):
            drawing = Drawing.of(
                group_figures.cluster_figure,
                self.background,
                self.shown(result, at),
                statistic_name(self.study, result),
                (row.peak_x, row.peak_y, row.peak_z),
                values=means,
                metric=metric,
                axis=self.study.axis,
                is_change=self.study.is_change,
                quantity=self.quantity,
            )
            what = f"contrast-{result.contrast.name}_param-{metric}_rank{place + 1}"
            caption = (
                f"{captions.named(metric)} in a cluster of {row.volume_mm3:,.0f} mm³: {row.label}. "
                f"Slices through its peak show {statistic_name(self.study, result)} on mean FA, "
                f"where {captions.passing(self.run)}. {captions.colours(metric, result.contrast)}"
                f"{captions.SIDES} The plot shows the cluster's mean, whose effect is inflated by "
                f"its selection. {captions.dots(self.study)} {captions.of_study(self.study)}"
            )
            numbers = captions.by_participant(self.study, [metric.name], means[:, None])
            path = self.run.files.figure(self.run.analysis, what)
            write_figure(out, path, drawing, caption, numbers)
            clusters[place] = replace(row, figure=self.run.files.relative(path))
        return clusters

    def _write_overview(
        self, metric: Metric, result: ContrastResult, clusters: list[Cluster], out: Writer
    ) -> str:
        run, name = self.run, statistic_name(self.study, result)
        drawing = self.overview(result, clusters)
        statmap = run.files.statmap(run.analysis, result.contrast.name, metric, name)
        where = f"where {captions.passing(run)}"
        if not clusters:
            where = "everywhere that was tested, as nothing was significant"
        skeleton = " on the tract skeleton, thickened for display," if self.thicken else ""
        caption = (
            f"{captions.named(metric)}: {name}{skeleton} over mean FA in MNI space, {where}. "
            f"{captions.colours(metric, result.contrast)}{captions.SIDES} "
            f"{captions.of_study(self.study)}"
        )
        drawing.notes.update(statmap=str(statmap.relative_to(run.files.folder)), where=where)
        drawing.notes.update(is_thickened=bool(self.thicken))
        path = overview_path(run, metric, result.contrast.name)
        write_figure(out, path, drawing, caption, captions.peaks_of(clusters))
        return run.files.relative(path)

    def overview(self, result: ContrastResult, clusters: list[Cluster]) -> Drawing:
        shown = self.shown(
            result, result.significant if clusters else result.estimates.tested, bool(clusters)
        )
        peaks = [(found.peak_x, found.peak_y, found.peak_z) for found in clusters]
        skeleton = self.mask if self.thicken and clusters else None
        name = statistic_name(self.study, result)
        return Drawing.of(
            group_figures.overview, self.background, shown, name, peaks, skeleton=skeleton
        )

    def shown(self, result: ContrastResult, chosen: Array, thick: bool = True) -> Image:
        """The statistic at the chosen locations, and NaN elsewhere."""
        values = np.full(len(self.neighbourhood), np.nan, np.float32)
        values[chosen] = result.estimates.statistic[chosen]
        image = Image.filled(values, self.mask, np.nan)
        return self.thicken(image) if self.thicken and thick else image


def columns_in(data: Array, part: Image, whole: Image) -> Array:
    """From values (..., voxels of `whole`), those of a part of that mask."""
    return data if part is whole else np.ascontiguousarray(data[..., part.data[whole.data]])


def with_misregistration(
    clusters: Sequence[Cluster], mismatch: Mismatch, source: Ints | None = None
) -> tuple[Cluster, ...]:
    """`source` gives the mismatch's location for each of the clusters', where they differ."""

    def share(at: Ints) -> float:
        return mismatch.share(at if source is None else source[at])

    usual = mismatch.share()
    return tuple(
        replace(own, misregistration=share(np.array(own.locations)), usual_misregistration=usual)
        for own in clusters
    )
