import subprocess

from packaging.version import Version

from dpqc_dask import open_store, reprocess
from dpqc_dask.model import version
from dpqc_dask.run import tasks


def test_the_version_follows_git(tmp_path):
    def git(*arguments):
        command = ["git", "-C", tmp_path, "-c", "user.name=test", "-c", "user.email=test@localhost", *arguments]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    assert version.version_of_checkout(tmp_path) is None
    git("init")
    (tmp_path / "dpqc_dask").mkdir()
    found = []
    for text in ("one", "two"):
        (tmp_path / "dpqc_dask/code.py").write_text(text)
        git("add", ".")
        git("commit", "-m", text)
        found.append(version.version_of_checkout(tmp_path))
    assert found[1] == f"0.1.0.post2+g{git('rev-parse', 'HEAD')[:7]}"
    assert Version("0.1.0") < Version(found[0]) < Version(found[1])
    assert version.version_of_checkout(tmp_path / "dpqc_dask") is None
    (tmp_path / "dpqc_dask/code.py").write_text("three")
    assert version.version_of_checkout(tmp_path) == f"{found[1]}.dirty"


def test_a_new_version_is_recorded_and_redoes_nothing(series, filled_store, monkeypatch):
    monkeypatch.setattr(tasks.QcJob, "origin", lambda *own: tasks.source_columns(*own[1:]) | {"package_version": "9"})
    assert reprocess(series, filled_store, workers=0).up_to_date == 6
    reprocess(min(series.iterdir()), filled_store, workers=0, force=True)
    recorded = open_store(filled_store)["SIMA/ppi_500m"]["package_version"].values.tolist()
    assert recorded == ["9", *[version.package_version()] * 5]
