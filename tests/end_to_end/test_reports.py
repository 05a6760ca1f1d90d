import pytest


@pytest.mark.parametrize("width", [1200, 380])
@pytest.mark.parametrize("report", ["sub-01.html", "group/group/report.html"])
def test_a_report_opens_offline_with_all_its_pictures_and_fits_the_window(
    small, open_page, report, width
):
    page = open_page(small.out / report, width)
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert sum(natural > 500 for natural in widths) >= 3 and min(widths) > 50
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_click_sorts_a_table_by_number(small, open_page):
    table = open_page(small.out / "group/group/report.html").locator("#participants + div table")
    heading = table.get_by_text("Mean FA")
    cells = table.locator(f"td:nth-child({heading.evaluate('cell => cell.cellIndex') + 1})")
    for reverse in (False, True):
        heading.click()
        values = [float(text) for text in cells.all_inner_texts()]
        assert len(set(values)) > 1 and values == sorted(values, reverse=reverse)
