import numpy as np
import pytest

from flexhost.controller.cable.cache import cached_surrogate
from flexhost.models.cable import training
from flexhost.models.cable.design import CableDesign


@pytest.fixture
def fits(tmp_path, monkeypatch):
    """The designs that had to be fitted, in an empty cache. Each gets the default design's surrogate."""
    surrogate, designs = cached_surrogate(CableDesign()), []
    monkeypatch.setenv("FLEXHOST_CACHE", str(tmp_path))
    monkeypatch.setattr(
        training, "fit_surrogate", lambda design, progress: designs.append(design) or surrogate
    )
    return designs


def test_a_surrogate_is_fitted_once_for_each_design(fits):
    for design in (CableDesign(), CableDesign(payload_g=20), CableDesign()):
        cached_surrogate(design)
    assert [design.payload_g for design in fits] == [0, 20]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:900] + b"\xff" * 8 + data[908:],
    ],
)
def test_a_damaged_file_is_rebuilt(fits, tmp_path, damage):
    good = cached_surrogate(CableDesign())
    (path,) = tmp_path.glob("surrogates/*.npz")
    path.write_bytes(damage(path.read_bytes()))
    np.testing.assert_array_equal(cached_surrogate(CableDesign()).packed, good.packed)
    assert len(fits) == 2


def test_another_designs_file_under_this_name_is_not_trusted(fits, tmp_path):
    cached_surrogate(CableDesign())
    (mine,) = tmp_path.glob("surrogates/*.npz")
    cached_surrogate(CableDesign(payload_g=20))
    (other,) = set(tmp_path.glob("surrogates/*.npz")) - {mine}
    other.replace(mine)
    cached_surrogate(CableDesign())
    assert len(fits) == 3
