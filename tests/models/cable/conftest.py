import pytest

from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.training import fit_surrogate


@pytest.fixture(scope="session")
def design():
    return CableDesign()


@pytest.fixture
def rod(design):
    return RodModel(design)


@pytest.fixture(scope="session")
def surrogate(design):
    return fit_surrogate(design)
