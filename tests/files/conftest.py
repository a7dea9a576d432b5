import pytest

from mdmjax._files.table import Options
from mdmjax.projects._read import read_plan

_READING = Options.__dataclass_fields__.keys()


@pytest.fixture
def save(tmp_path):
    def save(content, name="plan.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture
def plan(save):
    """The plan of a file's content, with the options of `projects.read`."""

    def plan(content, name="plan.csv", **options):
        reading = Options(**{key: options.pop(key) for key in _READING & options.keys()})
        return read_plan(save(content, name), reading, **options)

    return plan
