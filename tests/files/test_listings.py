"""A listing is whole, or is an error."""

import errno
import glob
import http.server
import io
import os
import tarfile
import threading
import uuid
from functools import partial
from types import SimpleNamespace

import pytest

from dpqc_dask.catalog.patterns import files_at, list_files, present_source
from dpqc_dask.files import s3 as s3_requests
from dpqc_dask.files.storage import Folder
from dpqc_dask.files.trees import local_matches
from dpqc_dask.model.errors import AccessError, StorageError
from dpqc_dask.read.source import Source

NAMES = ["a/1.uf", "b/2.uf", "c/3.uf"]


@pytest.fixture
def tree(tmp_path):
    Folder(tmp_path / "in").write(dict.fromkeys([*NAMES, ".hidden/4.uf", "a/.5.uf"], b"x"))
    return tmp_path / "in"


def failing_at(monkeypatch, function, ending, number):
    """Permissions would not stop root."""
    original = getattr(os, function)

    def call(path, **options):
        if str(path).endswith(ending):
            raise OSError(number, os.strerror(number))
        return original(path, **options)

    monkeypatch.setattr(os, function, call)


@pytest.mark.parametrize("pattern", ["", "/*", "/*/*.uf", "/**/*.uf"])
def test_an_unreadable_folder_is_named(tree, pattern, monkeypatch):
    assert len(files_at(f"{tree}{pattern}")) == 3
    failing_at(monkeypatch, "scandir", "in/b", errno.EACCES)
    with pytest.raises(AccessError, match="in/b: Permission denied"):
        files_at(f"{tree}{pattern}")


def test_a_file_that_cannot_be_looked_at_is_not_taken_for_gone(tree, monkeypatch):
    failing_at(monkeypatch, "stat", "b/2.uf", errno.EIO)
    for look in (lambda: files_at(f"{tree}/*/2.uf"), lambda: present_source(f"{tree}/b/2.uf", None)):
        with pytest.raises(StorageError, match=r"b/2\.uf: Input/output error"):
            look()


def test_what_vanishes_takes_nothing_else_with_it(tree, monkeypatch):
    failing_at(monkeypatch, "scandir", "in/b", errno.ENOENT)
    assert [source.file_name for source in files_at(str(tree))] == ["1.uf", "3.uf"]
    (tree / "c/gone").symlink_to("nowhere")
    assert Folder(tree / "c").sizes() == {"3.uf": 1}


@pytest.mark.parametrize("pattern", ["*", "*/", "*/*", ".*/*", "[!a]/?.uf", "*/1.uf", "a/../*/*.uf", "a/*/", "x/*"])
def test_patterns_match_as_in_glob(tree, pattern):
    assert local_matches(f"{tree}/{pattern}") == sorted(path.rstrip("/") for path in glob.glob(f"{tree}/{pattern}"))


def test_a_503_in_a_subfolder(s3, monkeypatch):
    s3.filesystem().mkdir(bucket := uuid.uuid4().hex)
    Folder(url := f"s3://{bucket}/in").write(dict.fromkeys(NAMES, b"x"))
    s3.control(refuse=1, matching="prefix=in/b/")
    assert [path for path, _ in list_files(url, 2, None)] == NAMES
    assert sum(refused for *_, refused in s3.control(refuse=1, matching="prefix=in/b/")) == 1
    monkeypatch.setenv("DPQC_RETRY_SECONDS", "0")
    with pytest.raises(StorageError, match="in/b"):
        list_files(url, 2, None)


def test_a_listing_that_breaks_off():
    system = SimpleNamespace(
        split_path=lambda _: ("b", "", None), req_kw={}, call_s3=lambda *_, **__: {"IsTruncated": 1}
    )
    with pytest.raises(StorageError, match="broke off"):
        list(s3_requests.listing(system, "s3://b", "b"))


@pytest.mark.parametrize(("status", "cause"), [(503, "503"), (403, "access denied")])
def test_a_web_server_that_fails_in_a_subfolder(tree, status, cause, monkeypatch):
    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            return self.send_error(status) if self.path.startswith("/b") else super().send_head()

    monkeypatch.setenv("DPQC_RETRY_SECONDS", "0")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tree)) as server:
        threading.Thread(target=server.serve_forever).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            assert [source.url for source in files_at(f"{url}/c/*.uf")] == [f"{url}/c/3.uf"]
            assert present_source(f"{url}/c/absent.uf", None) is None
            for look in (lambda: files_at(f"{url}/*/*.uf"), lambda: present_source(f"{url}/b/2.uf", None)):
                with pytest.raises(StorageError, match=f"/b.*{cause}"):
                    look()
        finally:
            server.shutdown()


@pytest.mark.parametrize("rest", [b"", b"\0" * 100, b"junk" * 1000], ids=["cut", "cut in a header", "damaged"])
def test_a_bundle_whose_later_header_is_lost(tmp_path, rest):
    with tarfile.open(path := tmp_path / "day.tar", "w") as bundle:
        for name in "ab":
            (member := tarfile.TarInfo(name)).size = 1
            bundle.addfile(member, io.BytesIO(b"x"))
    assert Source(str(path)).members()[1] is None
    path.write_bytes(path.read_bytes()[:1024] + rest)
    found, problem = Source(str(path)).members()
    assert ([source.member for source in found], problem) == (["a"], "the tar bundle is corrupt or ends early")
