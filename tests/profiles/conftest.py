import pytest

from lapso_torch.profiles import read_profiles


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as `in.csv` and read it."""

    def read(content, **options):
        path = tmp_path / "in.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_profiles(path, **options)

    return read
