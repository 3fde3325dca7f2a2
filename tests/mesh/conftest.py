import pytest

import femkllm as fk
from femkllm.mesh import topology


@pytest.fixture
def read(tmp_path):
    """Return a function that reads a text as a file of the given name."""

    def read_text(name, text, **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return fk.Mesh.read(tmp_path / name, **options)

    return read_text


@pytest.fixture(scope="session")
def sizes():
    """Return a function that gives the measure of each of a mesh's names."""
    return lambda mesh: {
        name: round(float(topology.measures(mesh.points, facets).sum()), 9) for name, facets in mesh.boundaries.items()
    }
