from bidsapp.outputs.derivatives import qc


def cohort(name, values):
    return {f"sub-{n}": {name: value} for n, value in enumerate(values)}


def test_only_a_scan_that_is_much_worse_than_the_rest_is_an_outlier():
    found = qc.outliers(cohort("snr", [30, 31, 29, 32, 28, 12, 60]))
    assert {who: its for who, its in found.items() if its} == {"sub-5": {"snr": 30}}


def test_a_trifle_in_an_even_cohort_is_no_outlier():
    assert not any(qc.outliers(cohort("mean_fd", [0.2] * 6 + [0.25])).values())
