"""The S3 requests for which s3fs's own methods hide failures or ask more than is needed."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from ..model.errors import StorageError, redact
from .retries import OutageError, attempt

Info = dict[str, Any]  # as fsspec gives it: name, type, size and what tells the version
MOST_DELETIONS = 1000  # in one request


def is_s3(url: str) -> bool:
    return url.startswith("s3://")


def listing(system: Any, url: str, path: str, *, starting: str = "", deep: bool = False) -> Iterator[Info]:
    """What lies in a folder, or with `deep` all files below it. Each page is tried again on its own."""
    bucket, key, _ = system.split_path(path.rstrip("/"))
    asked = {"Bucket": bucket, "Prefix": f"{key}/{starting}" if key else starting, **system.req_kw}
    asked |= {} if deep else {"Delimiter": "/"}
    while True:
        try:
            page = attempt(url, partial(system.call_s3, "list_objects_v2", **asked))
        except FileNotFoundError:
            if "ContinuationToken" not in asked:
                return
            page = {"IsTruncated": True}
        for folder in page.get("CommonPrefixes", ()):
            yield {"name": f"{bucket}/{folder['Prefix'][:-1]}", "type": "directory", "size": 0}
        for file in page.get("Contents", ()):
            yield file | {"name": f"{bucket}/{file['Key']}", "type": "file", "size": file["Size"]}
        if not page.get("IsTruncated"):
            return
        if (token := page.get("NextContinuationToken")) in (None, "", asked.get("ContinuationToken")):
            raise StorageError(f"{redact(url)}: the server broke off its listing")
        asked["ContinuationToken"] = token


def copy(system: Any, path: str, target: str) -> None:
    """s3fs would first ask for the size, in case it is over 5 GB."""
    (bucket, key, _), (_, target_key, _) = system.split_path(path), system.split_path(target)
    system.call_s3("copy_object", Bucket=bucket, Key=target_key, CopySource={"Bucket": bucket, "Key": key})


def delete_together(system: Any, url: str, paths: Sequence[str]) -> list[str]:
    """Returns those that are left. S3 answers 200 even if it refuses some, which s3fs passes over."""
    bucket = system.split_path(paths[0])[0]
    by_key = {system.split_path(path)[1]: path for path in paths}
    asked = {"Objects": [{"Key": key} for key in by_key]}
    try:
        reply = attempt(url, lambda: system.call_s3("delete_objects", Bucket=bucket, Delete=asked))
    except OutageError:
        raise
    except (StorageError, FileNotFoundError):  # not every server knows this request, or its checksum
        return list(paths)
    deleted = {entry.get("Key") for entry in reply.get("Deleted", ())}
    return [path for key, path in by_key.items() if key not in deleted]
