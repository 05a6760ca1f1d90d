import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from benchmarks.map_cohort import ball, head_of, in_standard_space
from bidsapp.cli.main import main
from bidsapp.methods.space.sampling import sample
from tests.end_to_end.printing import require_whole_on_paper
from tests.support import query, read_tsv, value_at

TRUE, OUTLIER, AGED = np.array([[-40.0, -30, -6], [22, 30, 10], [-24, 22, 22]])
SHIFTED = np.array([36.0, -22, 30])
FLAGS = ["group", "--metrics", "fa", "--template", "standard", "--permutations", "300"]


@pytest.fixture(scope="module")
def cohort(simulated, tmp_path_factory):
    """20 controls and 4 older patients, with four causes of a cluster in four places."""
    like, heads, shifts = simulated, [], {}
    ages = [*np.linspace(20, 62, 20).round(), 60, 66, 72, 78]
    for n, age in enumerate(ages):
        lesions = [(AGED, 1 + 0.012 * (age - 20)), (TRUE, 1.5 if n >= 20 else 1)]
        head = head_of(like, [*lesions, (OUTLIER, 4 if n == 23 else 1)])
        if n >= 20:  # the tract lies 4 mm further out, and the warp follows only half of the way
            moved = ball(head, SHIFTED, 12)[..., None] * np.float32([4, 0, 0])
            head, shifts[n] = head.with_data(sample(head, head.grid.centres() - moved)), moved / 2
        heads.append(head)
    rows = [
        {"group": "control" if n < 20 else "patient", "age": age, "site": "xy"[n % 2]}
        for n, age in enumerate(ages)
    ]
    bids, out = in_standard_space(like, heads, rows, tmp_path_factory.mktemp("trust"), shifts)
    # One outlier does not survive correction, so the threshold is a lenient one.
    lenient = ["--inference", "uncorrected", "--alpha", "0.03"]
    flags = ["--analyses", "vba", "--fwhm", "6", *lenient, "--name", "lenient"]
    assert main([str(bids), str(out), *FLAGS, *flags]) == 0
    flags = ["--analyses", "vba", "tbss", "individual", "--model", "group + age", "--test", "group"]
    assert main([str(bids), str(out), *FLAGS, *flags, "--harmonize", "site"]) == 0
    return bids, out


def near(out, place, where):
    rows = query(out, f"from clusters where {where} order by n_voxels desc")
    return [r for r in rows if np.linalg.norm([r[f"cog_{x}"] for x in "xyz"] - place) < 13]


@pytest.mark.parametrize(
    ("place", "doubted"),
    [(TRUE, None), (OUTLIER, "leave_one_out"), (AGED, "covariates"), (SHIFTED, "misregistration")],
)
def test_the_card_tells_four_causes_apart(cohort, place, doubted):
    # A shift is told by TBSS, which the run with corrected p values has.
    run = f"name = '{'group' if doubted == 'misregistration' else 'lenient'}'"
    row = near(cohort[1], place, f"{run} and analysis = 'vba'")[0]
    where = f"{run} and cluster_id = {row['cluster_id']} and verdict = 'doubt'"
    doubts = {
        r["check_name"]: r["text"] for r in query(cohort[1], f"from cluster_checks where {where}")
    }
    causes = doubts.keys() & {"leave_one_out", "covariates", "misregistration", "volume"}
    if doubted == "leave_one_out":  # so weak an effect also falls to any covariate
        assert "sub-0023" in doubts[doubted] and "misregistration" not in causes
    else:
        assert causes == ({doubted} if doubted else set())


def test_the_true_effect_survives_harmonisation_and_tbss_agrees(cohort):
    row = near(cohort[1], TRUE, "name = 'group' and analysis = 'vba'")[0]
    where = f"name = 'group' and cluster_id = {row['cluster_id']} and check_name = 'agreement'"
    [check] = query(cohort[1], f"from cluster_checks where {where}")
    assert check["verdict"] == "passes" and "tbss" in check["text"]
    folder = cohort[1] / "group/group"
    assert "ComBat" in (folder / "methods.md").read_text()
    bibliography = (folder / "references.bib").read_text()
    assert "johnson2007" in bibliography and "mohammadi2012" not in bibliography
    assert "design_site[y]" in read_tsv(folder / "design.tsv")[0]


def test_one_patients_lesion_is_found_in_its_place_and_in_no_one_else(cohort, open_page):
    rows = near(cohort[1], OUTLIER, "name = 'group' and participant_id is not null")
    assert {row["analysis"] for row in rows} == {"individual", "individualtbss"}
    assert {(row["participant_id"], row["direction"]) for row in rows} == {("sub-0023", "lower")}
    assert rows[0]["p_fwe"] == pytest.approx(1 / 21)
    page = open_page(cohort[1] / "group/group/individual/sub-0023.html")
    assert "not for diagnosis" in page.inner_text("main") and page.locator("img").count()


def test_too_few_controls_and_a_site_that_is_the_group_are_refused(cohort, capsys):
    places = list(map(str, cohort))
    few = ["--analyses", "individual", "--exclude", "0000", "0001", "--name", "few"]
    assert main([*places, *FLAGS, *few]) == 65
    said = capsys.readouterr().err
    assert "needs 19 participants" in said and "smallest attainable p is 0.053" in said
    five = ["--exclude", *(f"{n:04}" for n in range(15)), "--alpha", "0.2", "--name", "few"]
    assert main([*places, *FLAGS, "--analyses", "individual", *five]) == 65
    said = capsys.readouterr().err
    assert "needs 6 participants" in said and "fewer than 5 degrees of freedom" in said
    apart = [f"{n:04}" for n in (*range(0, 20, 2), 21, 23)]
    assert (
        main([*places, *FLAGS, "--harmonize", "site", "--exclude", *apart, "--name", "few"]) == 65
    )
    assert "coincide" in capsys.readouterr().err


def test_the_viewer_jumps_to_a_cluster_and_reads_the_values_under_the_cursor(cohort, open_page):
    out = cohort[1]
    page, readout = open_page(out / "group/group/report.html"), "#viewer output"
    for analysis in ("tbss", "vba"):
        row = near(out, TRUE, f"name = 'group' and analysis = '{analysis}'")[0]
        page.locator(f"tr[data-cluster='{row['cluster_id']}'] td").nth(1).click()
        peak = [row[f"peak_{x}"] for x in "xyz"]
        place = "MNI " + ", ".join(f"{mm:g}" for mm in peak).replace("-", "−")
        page.locator(readout).get_by_text(place).wait_for()
        assert page.inner_text(readout).endswith(f"cluster {row['cluster_id']}")

    path = out / "group/group/vba/contrast-patientVsControl_param-fa_stat-t_statmap.nii.gz"
    image = nib.load(path)
    white = apply_affine(image.affine, np.argwhere(image.get_fdata()))
    x, y, _ = point = white[white[:, 2] == peak[2]][40]
    axial = page.locator("#viewer canvas").nth(2)
    box = axial.bounding_box()
    axial.hover(
        position={"x": (x + 80.5) / 161 * box["width"], "y": (80.5 - y) / 193 * box["height"]}
    )
    shown = page.inner_text(readout).replace("−", "-").split(" · ")
    assert shown[0] == "MNI " + ", ".join(f"{mm:g}" for mm in point)
    assert float(shown[1].split()[1]) == pytest.approx(value_at(path, point), rel=0.01)


def test_a_true_effect_in_raw_scans_raises_no_doubt_of_its_cause(planted):
    row = near(planted, TRUE, "name = 'group' and analysis = 'vba' and metric = 'fa'")[0]
    where = f"name = 'group' and cluster_id = {row['cluster_id']} and verdict <> 'passes'"
    doubted = {own["check_name"] for own in query(planted, f"from cluster_checks where {where}")}
    assert doubted <= {"ventricle"}


@pytest.mark.long
def test_a_lone_patient_gets_a_report_with_their_bundle_profiles(planted, open_page):
    people = ["--participant-label", *(f"{n:02}" for n in range(1, 8))]
    flags = ["--analyses", "individual", "--alpha", "0.15", "--name", "lone", *people]
    assert main([str(planted.parent / "bids"), str(planted), *FLAGS, *flags]) == 0
    # Six controls are too few to find it by, but the lesion is the skeleton's lowest stretch of t.
    # The lowest single voxel may lie anywhere: with 5 degrees of freedom, noise reaches t = -20.
    name = "sub-07/sub-07_desc-individualtbss_param-fa_stat-t_statmap.nii.gz"
    image = nib.load(planted / "group/lone/individual" / name)
    smoothed = ndimage.gaussian_filter(image.get_fdata(), 8 / 2.355)
    lowest = np.unravel_index(smoothed.argmin(), image.shape)
    assert np.linalg.norm(apply_affine(image.affine, lowest) - TRUE) < 10
    page = open_page(planted / "group/lone/individual/sub-07.html")
    assert page.get_by_alt_text("profiles within the normal range").count() == 1


def test_on_paper_a_single_cases_tables_are_whole(cohort, open_page, tmp_path):
    require_whole_on_paper(open_page(cohort[1] / "group/group/individual/sub-0023.html"), tmp_path)
