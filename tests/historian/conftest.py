import pytest

from tests.support.recordings import read_files


@pytest.fixture
def read(tmp_path):
    """Reads texts or bytes as files. A dictionary gives them names."""

    def read(*contents, unit=None, **options):
        named = (
            contents[0]
            if isinstance(contents[0], dict)
            else {f"data{k}.csv": c for k, c in enumerate(contents)}
        )
        for name, content in named.items():
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_files([tmp_path / name for name in named], unit, **options)

    return read
