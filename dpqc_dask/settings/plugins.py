"""Finding users' steps: in files, modules and installed packages. Nothing but a user's own choice leads here."""

import hashlib
import inspect
import os
import sys
import threading
import types
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module, invalidate_caches, metadata, util
from pathlib import Path
from typing import Any

from ..model.compiled import global_names
from ..model.errors import PluginError, cause_of
from ..steps.custom import MARK, Shipped, blamed

ENTRY_POINTS = "dpqc_dask.plugins"
_LOADING = threading.RLock()  # loading borrows sys.path, sys.modules and cloudpickle's registry
Plugins = Any  # a file, a module, its name or a marked function, or a list of those


def load_plugins(plugins: Plugins) -> tuple[Shipped, ...]:
    """The steps of the installed plugins and of these."""
    single = isinstance(plugins, str | os.PathLike | types.ModuleType) or callable(plugins)
    listed: Any = [plugins] if single else plugins or ()
    with _LOADING:
        found = [*_installed(tuple(sys.path)), *(step for plugin in listed for step in _steps_of(plugin))]
    return tuple(dict.fromkeys(found))


@cache
def _installed(path: tuple[str, ...]) -> list[Shipped]:
    points = sorted(metadata.entry_points(group=ENTRY_POINTS), key=lambda point: point.value)
    steps = [(point.attr, step) for point in points for step in _steps_of(point.module)]
    named = {step.function.__name__ for _, step in steps}
    return [step for attr, step in steps if attr not in named or attr == step.function.__name__]


def _steps_of(plugin: Any) -> list[Shipped]:
    if isinstance(plugin, Shipped):
        return [plugin]
    if isinstance(plugin, str | os.PathLike):
        with _fresh(name := os.fspath(plugin)) as modules:
            return _shipped(os.path.basename(name), vars(modules[0]).values(), modules)
    module = plugin if isinstance(plugin, types.ModuleType) else inspect.getmodule(plugin)
    functions = vars(plugin).values() if module is plugin else [plugin]
    return _shipped(getattr(plugin, "__name__", repr(plugin)), functions, [module] if module else [], as_loaded=True)


@contextmanager
def _fresh(name: str) -> Iterator[list[Any]]:
    """The plugin's module, then its own helpers, from their source as it is now and without a trace afterwards."""
    path = Path(os.path.abspath(os.path.expanduser(name if name.endswith(".py") or os.sep in name else f"{name}.py")))
    is_file = path.is_file()
    if (not is_file and not name.removesuffix(".py").replace(".", "_").isidentifier()) or (
        name.endswith(".py") and not is_file
    ):
        raise PluginError(f"the plugin {name}: no such file")
    top = "" if is_file else name.partition(".")[0]
    saved = {
        key: sys.modules.pop(key)
        for key in list(sys.modules)
        if key.partition(".")[0] == top != __name__.partition(".")[0]
    }
    before, folder, bytecode = set(sys.modules), str(path.parent), sys.dont_write_bytecode
    sys.path.append(folder)
    sys.dont_write_bytecode = True
    invalidate_caches()

    def own() -> list[str]:
        beside = {entry.removesuffix(".py") for entry in os.listdir(folder)} if is_file else set()
        files = {key: getattr(sys.modules[key], "__file__", None) or "" for key in sorted(sys.modules.keys() - before)}
        return [
            key
            for key, file in files.items()
            if (first := key.partition(".")[0]) == top
            or (first in beside and file.startswith(os.path.join(folder, first)))
        ]

    files = [str(path)]
    try:
        try:
            if is_file:
                sys.modules["dpqc_plugin"] = module = types.ModuleType("dpqc_plugin")
                module.__file__ = str(path)
                exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
            elif (spec := util.find_spec(name)) is None:
                raise ModuleNotFoundError(f"there is no file or module {name}")
            else:
                files = [spec.origin or ""]
                module = import_module(name)
        except (Exception, SystemExit) as error:
            raise blamed(name, files, error) from error
        yield [module, *(sys.modules[key] for key in own() if sys.modules[key] is not module)]
    finally:
        with suppress(ValueError):  # the last entry, since an earlier one is the user's
            del sys.path[-1 - sys.path[::-1].index(folder)]
        sys.dont_write_bytecode = bytecode
        for key in ("dpqc_plugin", *own()):
            sys.modules.pop(key, None)
        sys.modules.update(saved)


def _shipped(name: str, members: Iterable[Any], modules: list[Any], *, as_loaded: bool = False) -> list[Shipped]:
    import cloudpickle

    functions = list(
        dict.fromkeys(one for one in list(members) if isinstance(one, types.FunctionType) and hasattr(one, MARK))
    )
    if not functions:
        raise PluginError(f"the plugin {name} has no function marked with gate_test or derived_field")
    sourced = [module for module in modules if (getattr(module, "__file__", None) or "").endswith(".py")]
    by_value_already = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    by_value = [m for m in modules if m.__name__ not in by_value_already and sys.modules.get(m.__name__) is m]
    files = tuple(
        dict.fromkeys([*(f.__code__.co_filename for f in functions), *(module.__file__ for module in sourced)])
    )
    digest = hashlib.sha256()
    for module in sourced:
        with suppress(OSError):
            digest.update(Path(module.__file__).read_bytes())
    for module in by_value:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickled = [cloudpickle.dumps(function) for function in functions]
    except Exception as error:
        raise PluginError(
            f"the plugin {name} uses something that cannot be sent to workers: {cause_of(error)}"
        ) from error
    finally:
        for module in by_value:
            cloudpickle.unregister_pickle_by_value(module)
    if as_loaded:  # it may have no file, as in a notebook, or one that has changed since it was imported
        digest.update(repr([_fingerprint(function, set()) for function in functions]).encode())
    return [
        Shipped(getattr(function, MARK), name, digest.hexdigest()[:12], files, data)
        for function, data in zip(functions, pickled, strict=True)
    ]


def _fingerprint(value: Any, seen: set[int]) -> Any:
    """Identify a function with the helpers and values that it refers to, the same way in every process."""
    if id(value) in seen:
        return None
    if isinstance(value, types.FunctionType):
        used = [value.__globals__.get(name) for name in sorted(global_names(value.__code__))] + [
            c.cell_contents for c in value.__closure__ or ()
        ]
        own = [one for one in used if not callable(one) or getattr(one, "__module__", None) == value.__module__]
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, getattr(value, MARK, None), *own]
        return [_fingerprint(part, seen | {id(value)}) for part in parts]
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, [_fingerprint(one, seen) for one in value.co_consts]
    if hasattr(value, "tobytes") and not isinstance(value, type):
        return hashlib.sha256(value.tobytes()).hexdigest()
    text = repr(sorted(value, key=repr) if isinstance(value, set | frozenset) else value)
    return None if " at 0x" in text or isinstance(value, types.ModuleType) else text
