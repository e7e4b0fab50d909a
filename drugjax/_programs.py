"""`stored_jit`: `jax.jit` whose programs a later process loads without tracing them again.

An entry leads from a call's fingerprint to machine code, which is kept under a digest of what was
compiled, and so outlives a change of drugjax's source. For a call that has no fingerprint, and
under any JAX transformation, this is `jax.jit`.
"""

import contextlib
import copyreg
import functools
import hashlib
import importlib.machinery
import importlib.util
import os
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef

from drugjax._compile_cache import CompileCache
from drugjax._fingerprint import Opaque, fingerprint, source, surroundings
from drugjax._runtime import program_store

try:  # If these move, nothing is stored, and a test says so.
    from jax._src.core import trace_state_clean
    from jax._src.util import cache as cache_by_settings
    from jaxlib.cpu._lapack import initialize as link_lapack
except ImportError:
    CAN_STORE = False
else:
    CAN_STORE = True

# JAX compares this marker by identity, yet pickles a copy. A loaded program's results would then
# have types unlike those of any other array. A name is pickled as a reference.
_auto_layout = getattr(sys.modules.get("jax._src.layout"), "AutoLayout", None)
if _auto_layout is not None and not isinstance(_auto_layout, type):
    copyreg.pickle(type(_auto_layout), lambda _: "AutoLayout")

_LAPACK_MODULES = ("scipy.linalg.cython_blas", "scipy.linalg.cython_lapack")
_lapack_lock, _tracing_lock = threading.Lock(), threading.Lock()
_config: Any = jax.config
_this_thread = threading.local()


class _Listening(type):
    def __subclasscheck__(cls, category: type) -> bool:
        _this_thread.warned = True
        return False


class _AnyWarning(Warning, metaclass=_Listening):
    """A filter on this hears each warning and matches none. `catch_warnings` is not for threads."""


@contextlib.contextmanager
def _tracing_alone() -> Iterator[None]:
    """Tracing holds the GIL. In turns, threads share traces, and the first is compiling sooner."""
    with _tracing_lock:
        warnings.filterwarnings("default", category=_AnyWarning)
        _this_thread.warned, _this_thread.tracing = False, True
        try:
            yield
        finally:
            _this_thread.tracing = False


class _Program(NamedTuple):
    run: Callable[..., Sequence[Any]]  # from leaves to leaves
    result: PyTreeDef


class _Entry(NamedTuple):
    code: str  # the key of the machine code
    example: Any  # a result, with 0 for each array
    uses_lapack: bool


class _Slot:
    """Threads that want the same program wait for the first of them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.filled = False
        self.program: _Program | None = None


def _new_slot(*signature: Any) -> _Slot:
    return _Slot()


_slot = cache_by_settings(max_size=2048)(_new_slot) if CAN_STORE else _new_slot


@functools.cache
def _load_lapack() -> None:
    """JAX takes its routines from two modules of scipy.linalg, which load far sooner alone."""
    lent = []
    with _lapack_lock:
        try:
            with contextlib.suppress(Exception):  # JAX then imports them as usual
                folder = os.path.join(importlib.import_module("scipy").__path__[0], "linalg")
                for name in () if "scipy.linalg" in sys.modules else _LAPACK_MODULES:
                    spec: Any = importlib.machinery.PathFinder.find_spec(name, [folder])
                    module = importlib.util.module_from_spec(spec)
                    lent.append(name)
                    sys.modules[name] = module
                    spec.loader.exec_module(module)
            link_lapack()
        finally:
            if "scipy.linalg" not in sys.modules:  # so that a later import of them is whole
                for name in lent:
                    sys.modules.pop(name, None)


def _load(store: CompileCache, entry: _Entry, count: int) -> _Program | None:
    if (code := store.get(entry.code)) is None:
        return None
    result: Any = jax.tree.structure(entry.example)
    given, returned = map(jax.tree.structure, (((0,) * count, {}), [0] * result.num_leaves))
    with contextlib.suppress(Exception):  # whatever is wrong with it, it is a miss
        if entry.uses_lapack:
            _load_lapack()  # lowering would have; without it the program calls a null pointer
        return _Program(serialize_executable.deserialize_and_load(code, given, returned), result)
    return None


def _compile(store: CompileCache, lowered: jax.stages.Lowered, key: str) -> jax.stages.Compiled:
    with store.shut():  # code that JAX has loaded from its cache cannot be serialised again whole
        compiled = lowered.compile()
    with contextlib.suppress(Exception):
        store.put(key, serialize_executable.serialize(compiled)[0])
    return compiled


def _types(arrays: Iterable[Any]) -> list[tuple[Any, ...]]:
    return [(own.shape, str(own.dtype), own.weak_type) for own in map(jax.typeof, arrays)]


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=jax.typeof(array).weak_type)


class StoredJit:
    def __init__(
        self, function: Callable[..., Any], static: Iterable[int], options: dict[str, Any]
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self._static, self._options = function, tuple(sorted(static)), dict(options)
        self._traced = jax.jit(function, static_argnums=self._static)
        self._jit = self._traced
        if options:
            self._jit = jax.jit(function, static_argnums=self._static, compiler_options=options)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        program, leaves = (None, []) if keywords else self._program(args)
        if program is None:
            return self._jit(*args, **keywords)
        return program.result.unflatten(program.run(*leaves))

    def prepare(self, *args: Any) -> None:
        """Load or compile for arguments of these shapes, and run nothing."""
        if self._program(args)[0] is None and not _config.jax_disable_jit:
            self._jit.lower(*args).compile()

    def lower(self, *args: Any, **keywords: Any) -> Any:
        return self._jit.lower(*args, **keywords)

    def _program(self, args: tuple[Any, ...]) -> tuple[_Program | None, list[Any]]:
        debugging = _config.jax_disable_jit or _config.jax_debug_nans or _config.jax_debug_infs
        nested = getattr(_this_thread, "tracing", False)
        if not CAN_STORE or debugging or nested or not trace_state_clean():
            return None, []
        moving = list(args)
        fixed = tuple([moving.pop(at) for at in self._static[::-1] if at < len(args)][::-1])
        leaves, tree = jax.tree.flatten(moving)
        try:
            slot = _slot(self, fixed, tree, *map(jax.typeof, leaves))
        except (TypeError, OverflowError):  # jit will say what is wrong
            return None, []
        if not slot.filled:
            with slot.lock:
                if not slot.filled:
                    slot.program, slot.filled = self._find(fixed, tree, leaves), True
        return slot.program, leaves

    def _key(self, fixed: tuple[Any, ...], tree: PyTreeDef, leaves: list[Any]) -> str | None:
        call = (self.function, self._static, self._options, fixed, tree, _types(leaves))
        try:
            return f"call-{fingerprint((call, surroundings(), source()))}"
        except (Opaque, RecursionError):
            return None

    def _find(self, fixed: tuple[Any, ...], tree: PyTreeDef, leaves: list[Any]) -> _Program | None:
        store = program_store()
        if store is None or jax.default_backend() != "cpu" or jax.device_count() > 1:
            return None
        if (key := self._key(fixed, tree, leaves)) is None:
            return None
        if (content := store.get(key)) is not None:
            with contextlib.suppress(Exception):
                # Like the machine code beside it, this was written by drugjax for this user.
                if (program := _load(store, pickle.loads(content), len(leaves))) is not None:
                    return program

        with _tracing_alone():
            lowered, returned = self._lower(fixed, tree, leaves)
        text, outputs = lowered.as_text(), jax.tree.leaves(returned)
        result: Any = jax.tree.structure(returned)
        if "callback" in text:  # it points into this process
            return _Program(lowered.compile(), result)
        digest = hashlib.sha256(text.encode()).digest()
        code = fingerprint((digest, _types(leaves), _types(outputs), self._options, surroundings()))
        entry = _Entry(f"code-{code}", result.unflatten([0] * len(outputs)), "lapack_" in text)
        program = _load(store, entry, len(leaves))
        program = program or _Program(_compile(store, lowered, entry.code), result)
        # A call that warns is traced by each process, so that each one warns.
        if not _this_thread.warned and key == self._key(fixed, tree, leaves):
            with contextlib.suppress(Exception):
                content = pickle.dumps(entry)
                if result == jax.tree.structure(pickle.loads(content).example):
                    store.put(key, content)
        return program

    def _lower(
        self, fixed: tuple[Any, ...], tree: PyTreeDef, leaves: list[Any]
    ) -> tuple[jax.stages.Lowered, Any]:
        """The program from leaves to leaves, and the shapes of the result."""

        def flat(*leaves: Any) -> Any:
            args = tree.unflatten(leaves)
            for at, value in zip(self._static, fixed, strict=False):
                args.insert(at, value)
            found = self._traced(*args)
            returned.append(jax.tree.map(_shape_of, found))
            return jax.tree.leaves(found)

        returned: list[Any] = []
        flat.__name__ = getattr(self.function, "__name__", "program")
        # Without the unused, two programs that read different arguments could have one text.
        whole = jax.jit(flat, keep_unused=True, compiler_options=self._options or None)
        return whole.lower(*leaves), returned[0]


def meanwhile(task: Callable[..., Any], *args: Any) -> None:
    """Start to compile or load on another core. An error is left for the real call to raise."""
    pool = ThreadPoolExecutor(1)
    pool.submit(task, *args)
    pool.shutdown(wait=False)


def stored_jit(
    function: Callable[..., Any],
    *,
    static_argnums: int | Iterable[int] = (),
    compiler_options: dict[str, Any] | None = None,
) -> StoredJit:
    """For a function at the top level of a module, which reads nothing that can change but its
    arguments: no core count, environment variable or file.
    """
    static = [static_argnums] if isinstance(static_argnums, int) else static_argnums
    return StoredJit(function, static, compiler_options or {})
