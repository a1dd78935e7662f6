import subprocess
import tarfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RELEASES = {"0.1.1": "dbf27ed", "0.2.0": "94149cb"}


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    """A folder with the files of an earlier release."""
    folder = tmp_path_factory.mktemp("release")
    subprocess.run(["git", "archive", "-o", folder / "tar", RELEASES[request.param]], cwd=ROOT, check=True)
    with tarfile.open(folder / "tar") as archive:
        archive.extractall(folder, filter="data")
    assert f'version = "{request.param}"' in (folder / "pyproject.toml").read_text(encoding="utf-8")
    return folder
