import pytest

from bidsapp.workflows.common import standard_space


@pytest.mark.parametrize(("is_first", "wanted"), [(True, ["target", "ventricles"]), (False, [])])
def test_only_the_first_worker_draws_standard_space_ahead(monkeypatch, is_first, wanted):
    drawn = []
    monkeypatch.setattr(standard_space, "claim", lambda name: is_first)
    monkeypatch.setattr(standard_space, "registration_target", lambda: drawn.append("target"))
    monkeypatch.setattr(standard_space, "ventricles", lambda: drawn.append("ventricles"))
    standard_space.draw_ahead()
    assert drawn == wanted
