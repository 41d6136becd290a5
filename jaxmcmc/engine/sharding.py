"""A batch that lies on several devices, where each runs a whole program on its own share."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from ..model.inputs import Inputs
from ..support.arrays import is_traced

P = ParamSpec("P")
T = TypeVar("T")
Names = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Split:
    mesh: Any  # abstract under `jit`
    names: tuple[Names, ...]  # for each batch axis, the mesh axes that it is split over

    @staticmethod
    def of(inputs: Inputs) -> "Split | None":
        """How the caller has split the batch, or None if there is no mesh to split it over."""
        placed = {name: _sharding(x) for name, x in inputs.arrays.items()}
        shardings = {name: sharding for name, sharding in placed.items() if sharding}
        meshes = [s.mesh for s in shardings.values()] + [jax.sharding.get_abstract_mesh()]
        mesh = next(filter(_can_split, meshes), None)
        if mesh is None:
            return None
        names: list[Names] = [()] * len(inputs.batch_shape)
        for name, sharding in shardings.items():
            for axis, entry in zip(inputs.own_axes(name), sharding.spec, strict=False):
                own = entry if isinstance(entry, tuple) else () if entry is None else (entry,)
                if not names[axis] and not set(own) & set(sum(names, ())):
                    names[axis] = own
        split = Split(mesh, tuple(names))
        return split._with_automatic_axes(inputs.batch_shape) if is_traced(inputs) else split

    def map(
        self,
        function: Callable[[PyTree, Inputs, Int[Array, " size"]], T],
        options: PyTree,
        inputs: Inputs,
        front: int,
        check_vma: bool = True,
    ) -> T:
        """`function(options, share, its positions in the whole batch)` on every device.

        Each result has `front` axes before those of the batch.
        """
        shared, static = eqx.partition((options, inputs.constellation), eqx.is_array)
        whole = inputs.batch_shape
        shape = tuple(n // self._size(names) for n, names in zip(whole, self.names, strict=True))

        def on_device(shared: PyTree, arrays: dict[str, Array]) -> T:
            positions = jnp.zeros((), jnp.int32)
            for total, own, names in zip(whole, shape, self.names, strict=True):
                first = lax.axis_index(names) * own if names else 0
                along = lax.broadcasted_iota(jnp.int32, (*positions.shape, own), positions.ndim)
                positions = positions[..., None] * total + first + along
            options, points = eqx.combine(shared, static)
            return function(options, Inputs(arrays, points, shape), positions.ravel())

        names = {
            name: [
                self.names[axis] if length > 1 else ()
                for length, axis in zip(x.shape, inputs.own_axes(name), strict=False)
            ]
            for name, x in inputs.arrays.items()
        }
        mapped = jax.shard_map(
            on_device,
            mesh=self.mesh,
            in_specs=(PartitionSpec(), {name: _spec(own) for name, own in names.items()}),
            out_specs=_spec([()] * front + list(self.names)),
            axis_names=frozenset(_axes(self.mesh, AxisType.Auto, AxisType.Explicit)),
            check_vma=check_vma,
        )
        arrays = {name: self._typed(x, names[name]) for name, x in inputs.arrays.items()}
        return mapped(shared, arrays)

    def _with_automatic_axes(self, batch_shape: tuple[int, ...]) -> "Split":
        """Under `jit`, JAX does not tell what those split. Take the first batch axis that fits."""
        names = list(self.names)
        for name in _axes(self.mesh, AxisType.Auto):
            fits = [k for k, n in enumerate(batch_shape) if n % self._size((*names[k], name)) == 0]
            if fits and name not in sum(names, ()):
                names[fits[0]] += (name,)
        return Split(self.mesh, tuple(names))

    def _typed(self, x: Array, names: list[Names]) -> Array:
        """`shard_map` moves nothing along an explicit axis by itself."""
        explicit = _axes(self.mesh, AxisType.Explicit)
        spec = _spec([tuple(name for name in own if name in explicit) for own in names])
        return jax.sharding.reshard(x, NamedSharding(self.mesh, spec)) if explicit else x

    def _size(self, names: Names) -> int:
        return math.prod(self.mesh.shape[name] for name in names)


def without_mesh() -> Any:
    """For a `with` block that places its own work, whatever mesh the caller has set."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    try:
        return jax.set_mesh(None)
    except ValueError:  # JAX 0.7 refuses None, and takes an empty mesh
        return jax.set_mesh(Mesh(np.empty((), object), ()))


def apart_from_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """`without_mesh`, for a whole function."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with without_mesh():
            return function(*args, **kwargs)

    return wrapped


def _sharding(x: Any) -> NamedSharding | None:
    if is_traced(x):
        return jax.typeof(x).sharding
    if not isinstance(x, jax.Array):
        return None
    if isinstance(x.sharding, NamedSharding):
        return x.sharding
    if len(x.devices()) == 1:
        return None
    devices = np.array(sorted(x.devices(), key=lambda device: device.id))
    is_split = x.ndim and x.sharding.shard_shape(x.shape)[0] * len(devices) == len(x)
    return NamedSharding(Mesh(devices, "devices"), _spec([("devices",)] if is_split else []))


def _can_split(mesh: Any) -> bool:
    """Even on one device, explicit axes change the types of arrays."""
    return bool(_axes(mesh, AxisType.Explicit) or (mesh.size > 1 and _axes(mesh, AxisType.Auto)))


def _axes(mesh: Any, *kinds: AxisType) -> Names:
    pairs = zip(mesh.axis_names, mesh.axis_types or (), strict=True)
    return tuple(name for name, kind in pairs if kind in kinds)


def _spec(names: list[Names]) -> PartitionSpec:
    return PartitionSpec(*(own or None for own in names))
