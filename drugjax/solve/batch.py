"""Many parameter sets through one compiled kernel, on every device that JAX sees."""

import dataclasses
import functools
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from drugjax._programs import stored_jit
from drugjax._runtime import core_count
from drugjax.model.equations import Equations
from drugjax.model.model import Model, unpack
from drugjax.solve.integrate import needs_stiff_solver
from drugjax.solve.one_loop import ONE_WIDE_KERNEL
from drugjax.solve.varying import Target, assembled, flat_inputs, targets_of

T = TypeVar("T")
R = TypeVar("R")
# Separate rows are allowed so that a table's columns need not be copied into one array.
Values = Float[np.ndarray, "varied member"] | Sequence[Float[np.ndarray, " member"]]
Rows = Float[np.ndarray, "row member"]
_VALUES_PER_CALL = {"cpu": 2**19, "other": 2**25}


@dataclass(frozen=True)
class Batch:
    """Members that share `base` (a value for each of `equations.inputs`) except where `varied`."""

    equations: Equations
    base: Float[np.ndarray, " input"]
    varied: tuple[Target, ...]
    values: Values
    first: int = 0  # the first member's place in a larger sweep

    @classmethod
    def of(cls, model: Model, names: Sequence[str], values: Any) -> "Batch":
        """`names` are labels as `varying.target_of` reads them."""
        equations, parameters, initial = unpack(model)
        base = np.asarray(equations.join(parameters, initial), float)
        return cls(equations, base, targets_of(equations, names), np.asarray(values, float))

    @classmethod
    def whole(cls, equations: Equations, inputs: Float[np.ndarray, "input member"]) -> "Batch":
        return cls(equations, inputs[:, 0], tuple(range(len(inputs))), inputs)

    def __len__(self) -> int:
        return len(self.values[0])

    def take(self, members: Any) -> "Batch":
        return dataclasses.replace(self, values=[row[members] for row in self.values])

    def inputs(self) -> Float[np.ndarray, "input member"]:
        return flat_inputs(self.varied, self.base, self.values)


@dataclass(frozen=True)
class Kernel:
    """`function(equations, *options, parameters, initial, *arguments)`, giving `rows` numbers.

    The last row is the status. With `lanes`, the function takes that many members at once, on
    a last axis of each input, and vectorises across it. Without, it takes one member.
    Members that need the stiff solver go on to `stiff`, which is compiled only if there are any.
    """

    function: Callable[..., Array]
    rows: int
    options: tuple[Any, ...] = ()
    lanes: int | None = None
    stiff: "Kernel | None" = None
    takes_values: bool = False  # given `varied, base, values` in place of `parameters, initial`
    is_one_loop: bool = False  # its work is done by `in_one_loop`


def block_shape(kernel: Kernel, inputs: int, platform: str) -> tuple[int, int]:
    """Blocks per call and members per block. A CPU block fits the cache; a GPU's fills the chip."""
    fitting = max(
        1, _VALUES_PER_CALL.get(platform, _VALUES_PER_CALL["other"]) // (kernel.rows + inputs)
    )
    if platform != "cpu":
        return 1, min(fitting, 65_536 if kernel.lanes else 4_096)
    lanes = kernel.lanes or 1
    return max(1, min(fitting, 16_384 if kernel.lanes else 256) // lanes), lanes


def run_blocks(
    kernel: Kernel,
    equations: Equations,
    varied: tuple[Target, ...],
    base: Float[Array, " input"],
    values: Float[Array, "varied block lane"],
    blocks: Any,
    arguments: tuple[Any, ...],
) -> Float[Array, "row block lane"]:
    """The first `blocks` blocks. The count is traced, so any batch size shares one compilation."""
    lanes = values.shape[2]

    def function(own: Array) -> Array:
        given = (varied, base, own)
        inputs = given if kernel.takes_values else assembled(equations, *given)
        return kernel.function(equations, *kernel.options, *inputs, *arguments)

    def one_block(index: Any, results: Array) -> Array:
        own = jax.lax.dynamic_index_in_dim(values, index, 1, False)
        if kernel.lanes:
            block = function(own)
        elif lanes == 1:
            block = function(own[:, 0])[:, None]
        else:
            block = jax.vmap(function, 1, 1)(own)
        return jax.lax.dynamic_update_index_in_dim(results, block, index, 1)

    return jax.lax.fori_loop(0, blocks, one_block, jnp.zeros((kernel.rows, *values.shape[1:])))


_compiled = functools.partial(stored_jit, run_blocks, static_argnums=(0, 1, 2))
_compiled_blocks = _compiled(compiler_options=ONE_WIDE_KERNEL)
# Such a loop runs as fast without LLVM's later passes, and compiles in half the time.
_compiled_loops = _compiled(
    compiler_options={**ONE_WIDE_KERNEL, "xla_backend_optimization_level": 1}
)


def on_all_devices(
    task: Callable[[T, Any], R], items: Sequence[T], interrupted: Callable[[], None] | None = None
) -> list[R]:
    """`task(item, device)` for each item, from enough threads to fill every device and core."""
    devices = jax.local_devices()
    count = max(len(devices), core_count()) if devices[0].platform == "cpu" else len(devices)
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for slot in range(count):
        idle.put(devices[slot % len(devices)])

    def run(item: T) -> R:
        device = idle.get()
        try:
            return task(item, device)
        finally:
            idle.put(device)

    if len(items) == 1:
        return [run(items[0])]
    with ThreadPoolExecutor(count) as pool:
        try:
            return list(pool.map(run, items))
        except BaseException:
            if interrupted is not None:
                interrupted()
            raise


def _aligned(rows: int, columns: int) -> Rows:
    """An empty array that starts on a 64-byte boundary, which JAX reads without copying it."""
    spare = np.empty(rows * columns + 7)
    skipped = -spare.ctypes.data % 64 // 8
    return spare[skipped : skipped + rows * columns].reshape(rows, columns)


def evaluate(kernel: Kernel, batch: Batch, *arguments: Any, out: Rows | None = None) -> Rows:
    held = len(batch.varied) + (batch.equations.size if batch.equations.strata else 0)
    blocks, lanes = block_shape(kernel, held, jax.default_backend())
    capacity = stride = blocks * lanes
    if lanes == 1:  # a member is then slow enough that even a few are worth sharing out
        stride = max(1, min(capacity, -(-len(batch) // core_count())))
    results = np.empty((kernel.rows, len(batch))) if out is None else out

    compiled = _compiled_loops if kernel.is_one_loop else _compiled_blocks
    has_one_device = jax.local_device_count() == 1

    def call(origin: int, device: Any) -> None:
        members = slice(max(origin, 0), min(origin + stride, len(batch)))
        start, end = members.start - origin, members.stop - origin
        values, used = _aligned(len(batch.varied), capacity), -(-end // lanes)
        for row, given in zip(values, batch.values, strict=True):
            row[start:end] = given[members]
        values[:, :start], values[:, end : used * lanes] = values[:, [start]], values[:, [end - 1]]
        shaped: Any = values.reshape(len(values), blocks, lanes)
        shaped = shaped if has_one_device else jax.device_put(shaped, device)
        found = compiled(kernel, batch.equations, batch.varied, batch.base, shaped, used, arguments)
        results[:, members] = np.asarray(found).reshape(kernel.rows, -1)[:, start:end]

    # Lanes can round differently, so a member keeps its lane however a sweep is cut into chunks.
    skipped = batch.first % min(kernel.lanes or 1, lanes)
    on_all_devices(call, range(-skipped, len(batch), stride))
    if kernel.stiff is not None:
        stiff = np.flatnonzero(needs_stiff_solver(batch.equations, results[-1]))
        if len(stiff):
            results[:, stiff] = evaluate(kernel.stiff, batch.take(stiff), *arguments)
    return results


def evaluate_with_retry(
    quick: Kernel | None, thorough: Kernel, batch: Batch, *arguments: Any, out: Rows | None = None
) -> Rows:
    """What the quick kernel gives up on goes through the thorough one, apart from the rest."""
    results = evaluate(quick or thorough, batch, *arguments, out=out)
    if quick is not None and len(unfinished := np.flatnonzero(results[-1])):
        results[:, unfinished] = evaluate(thorough, batch.take(unfinished), *arguments)
    return results


def with_status(rows: Sequence[Any], status: Any) -> Array:
    """A kernel's result: the rows, each flattened down to the shape of the status, then that."""
    shape = jnp.shape(status)
    return jnp.concatenate(
        [jnp.reshape(row, (-1, *shape)).astype(float) for row in (*rows, status)]
    )
