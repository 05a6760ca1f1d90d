import numpy as np
import pytest

from bidsapp.core.image import Image
from bidsapp.core.tensor_maps import FA
from bidsapp.outputs.derivatives.names import GroupFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.findings import Cluster, Findings
from bidsapp.workflows.analyses.analysis import declared
from bidsapp.workflows.results.analysis_results import Analysed
from bidsapp.workflows.results.misregistration import judged
from tests.support import query


def found(root, name, locations, direction="lower", misregistration=None):
    given = {"analysis": name, "metric": FA, "direction": direction, "locations": locations}
    given |= {"misregistration": misregistration, "usual_misregistration": 0.3}
    cluster = Cluster(**dict.fromkeys(Cluster.__dataclass_fields__) | given)
    analysis = next(own for own in declared() if own.name == name)
    findings = Findings("", "", (), (cluster,), "line.nii.gz")
    return Analysed(analysis, None, findings, GroupFiles(root, "run"))


@pytest.mark.parametrize(
    ("misregistration", "tbss", "share", "marked"),
    [
        (0.5, [((0, 1),)], 0.5, False),
        (0.5, [((8, 9),)], 0, True),
        (
            0.5,
            [
                (
                    (0, 1),
                    "higher",
                )
            ],
            0,
            True,
        ),
        (0.2, [((8, 9),)], 0, False),
        (0.5, [], None, None),
        (0.2, [], None, False),
    ],
)
def test_a_cluster_is_marked_if_its_masks_disagree_and_tbss_lacks_it(
    tmp_path, misregistration, tbss, share, marked
):
    Writer().image(
        tmp_path / "line.nii.gz", Image(np.ones((10, 1, 1), bool), np.diag([2, 2, 2, 1])), None
    )
    voxels = found(tmp_path, "vba", (0, 1, 2), "lower", misregistration)
    others = [
        found(tmp_path, "asymmetrytbss", (0, 1, 2)),
        *(found(tmp_path, "tbss", *t) for t in tbss),
    ]
    [cluster] = judged(voxels, [voxels, *others]).findings.clusters
    assert (cluster.tbss_share, cluster.possibly_apparent) == (share, marked)


def test_the_planted_fall_of_fa_is_measured_and_not_marked(study):
    row = query(study.out, "from clusters where analysis = 'vba' and metric = 'fa'")[0]
    assert 0 < row["usual_misregistration"] < row["misregistration"] < 1
    assert row["tbss_share"] > 0.1 and row["possibly_apparent"] is False
