import codecs

import fsspec
import pytest
from support import dpqc

from dpqc_dask import whatif
from dpqc_dask.catalog.inputs import Request, gather, input_names
from dpqc_dask.model.errors import UsageError


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "lists").mkdir()
    for name in ("a.uf", "b c.uf", "d #1.uf", "@e.uf", "lists/f.uf"):
        (tmp_path / name).write_text("x")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_list_as_people_write_it(folder):
    lines = [
        "# May", "", "  a.uf  # wet", '"b c.uf",', "d #1.uf", "@e.uf", "f.uf", "..\\a.uf", f"'{folder}/a.uf'",
        "s3://bucket/key # far", "f*.uf", "@inner.txt",
    ]  # fmt: skip
    (folder / "lists/inner.txt").write_text("f.uf")
    (folder / "lists/all.txt").write_bytes(codecs.BOM_UTF8 + "\r\n".join(lines).encode())
    assert [name.removeprefix(f"{folder}/") for name in input_names(["@lists/all.txt", "@e.uf"])] == [
        "a.uf", "b c.uf", "d #1.uf", "@e.uf", "lists/f.uf", "a.uf", "a.uf", "s3://bucket/key", "lists/f*.uf",
        "lists/f.uf", "@e.uf",
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a.uf\ngone.uf", "line 2: there is no gone.uf"),
        ("# nothing", "lists no inputs"),
        ("@all.txt", "lists itself"),
        ("f.uf", "line 1: f.uf is both beside the list and in the working folder"),
    ],
)
def test_a_bad_list_names_its_cause(text, cause, folder):
    (folder / "f.uf").write_text("another")
    (folder / "lists/all.txt").write_text(text)
    with pytest.raises(UsageError, match=rf"all\.txt.*{cause}"):
        input_names("@lists/all.txt")


def test_paths_in_a_remote_list_start_beside_it(tmp_path):
    base = f"memory://{tmp_path.name}"
    for name, data in (("list.txt", f"a.uf\n{base}/b.uf"), ("a.uf", "x"), ("b.uf", "x")):
        fsspec.filesystem("memory").pipe(f"{base}/{name}", data.encode())
    assert [item.source.file_name for item in gather(f"@{base}/list.txt", Request()).items] == ["a.uf", "b.uf"]


def test_commands_and_functions_take_a_list(series, store, tmp_path):
    (tmp_path / "two.txt").write_text("\n".join(map(str, sorted(series.iterdir())[:2])))
    assert "processed 2 volumes" in dpqc("run", f"@{tmp_path}/two.txt", "-o", store, "--workers", 0).stdout
    assert whatif(f"@{tmp_path}/two.txt", ["rh.min=0.9"], workers=0).attrs["volumes"] == 2
