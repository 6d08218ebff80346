"""The package's version, from git. The build reads this file by itself, so it imports nothing of ours."""

import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

_BASE = "0.1.0"


def version_of_checkout(root: Path) -> str | None:
    """Such as 0.1.0.post412+g3948024: the number of commits, and the last of them. Changed files add `.dirty`."""

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", "-C", str(root), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=30).stdout.strip()

    if (root / ".git").exists():  # or it could be the repository around a user's environment
        with suppress(OSError, subprocess.SubprocessError):
            dirty = ".dirty" if git("status", "--porcelain", "--", "dpqc_dask", "catalogs") else ""
            return f"{_BASE}.post{git('rev-list', '--count', 'HEAD')}+g{git('rev-parse', 'HEAD')[:7]}{dirty}"
    return None


@cache
def package_version() -> str:
    """A checkout asks git, so that a pull shows without a new install. A wheel has what git said when it was built."""
    root = Path(__file__).resolve().parents[2]
    built = (found.version for found in metadata.distributions(name="dpqc-dask", path=[str(root)]))
    return version_of_checkout(root) or next(built, f"{_BASE}+unknown")
