"""The contract of a set, and what users can do with one."""

from __future__ import annotations

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import Record, Shape, as_data, as_vector, copy_tracers, is_numeric, norm

# Users' files write large numbers for "no bound". Ignoring one as a scale is harmless, so that begins early.
NO_SCALE_FROM = 1e15
INFINITE_FROM = 1e20  # as in other solvers; a proof takes such a bound as absent
ROUND_OFF = 64  # in units of the machine epsilon
_POINTWISE = ("center", "lower", "normal", "upper", "value")  # a field of such a name broadcasts to a point's shape


class Constraints(NamedTuple):
    """A set's constraints at a point, with an entry for each, in the units of its violation."""

    miss: Array  # the violation
    scale: Array  # of the bound that the point is near; 0 where that says nothing
    data: Array  # the size of the set's own numbers that add to the round-off
    sensitivities: tuple[Array, ...]  # the most that each of the given changes to the point's entries can add to `miss`


class Support(NamedTuple):
    """Every point z of the set has ⟨direction, z⟩ ≤ ⟨direction, center + offset⟩.

    The two are kept apart because round-off follows their sizes, and not the size of their sum.
    """

    direction: Array
    center: ArrayLike = 0.0
    offset: ArrayLike = 0.0


class Faces(NamedTuple):
    """A polyhedron, for flattened points. Bounds have a first axis of two: lower and upper."""

    entries: Array  # the bounds on each entry
    normals: Array  # a row for each other constraint
    levels: Array  # the bounds on normals @ x


class SetInterface(Record):
    """What a kind of set must provide (`_project`), and what it may override. Underscore methods check no argument."""

    @property
    def is_convex(self) -> bool:
        """Whether its kind is convex, whatever its data. A `LevelSet` is taken to be, and a `Custom` by default."""
        return True

    def relax(self: PyTree, x: ArrayLike) -> Set:
        """A superset that can be projected onto, tight near x: the set itself, level sets aside."""
        return self

    def _project(self, x: Array) -> Array:
        raise NotImplementedError

    def _displacement(self, x: Array) -> Array:
        return x - self._project(x)

    def _violation(self, x: Array) -> Array:
        return norm(self._displacement(x))

    def _prepared(self) -> Self:
        """The same set with its factorization, if it needs one, done."""
        return self

    def _check_values(self) -> None:
        """Raise if the data is nonsense."""

    def _shape_error(self, shape: Shape) -> str | None:
        """Why the set cannot hold points of this shape, if it cannot."""
        for name, own in pointwise_shapes(self).items():
            fits = all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
            if len(own) > len(shape) or not fits:
                return f"its {name} has shape {own}, and must be a number or have shape {shape}"
        return None

    def _size(self, x: Array) -> Array:
        """The size of the set's numbers whose round-off enters the violation at x, or 0 if that is not known."""
        return largest_entry(self)

    def _extent(self) -> Array:
        """How wide the set is, wherever it lies, or 0 if that is not known. The next two defaults use it."""
        return jnp.asarray(0.0)

    def _constraints(self, x: Array, changes: tuple[Array, ...]) -> Constraints:
        """What the default tolerance judges. Unless a kind knows better, the whole set is one constraint."""
        length = norm(x)
        extent = jnp.where(jnp.isfinite(self._extent()), self._extent(), 0).astype(length.dtype)
        return Constraints(self._violation(x), jnp.minimum(extent, length), extent, tuple(map(norm, changes)))

    def _bound_sizes(self, zero: Array) -> tuple[Array, Array]:
        """The magnitudes of the two numbers that each constraint names; 0 or infinite for one that it lacks."""
        return self._violation(zero), jnp.asarray(self._extent())

    def _support(self, v: Array) -> Support:
        """For proofs: the bound along the direction nearest to v in which the set has one. By default that is 0."""
        return Support(jnp.zeros_like(v))

    def _faces(self, zero: Array) -> Faces | None:
        """For `InteriorPoint`: its constraints on real points like `zero`, if it is a polyhedron that lists them."""
        return None


class Set(SetInterface):
    """A nonempty closed set: the type of everything in `sfpjax.sets`. Its data can be swept and differentiated."""

    # The fields that `Weighted.set` has turned from values into coordinates, and that a sweep must not replace.
    _in_coordinates: tuple[str, ...] = eqx.field(static=True, init=False, default=(), repr=False)

    def __check_init__(self) -> None:
        # Equinox marks an unset field by an object that pickling changes, and each unpickled set would compile anew.
        vars(self).setdefault("_in_coordinates", ())
        self._check_values()

    def project(self, x: ArrayLike) -> Array:
        """The nearest point of the set, P(x)."""
        return self._project(self._as_point(x))

    def displacement(self, x: ArrayLike) -> Array:
        """(I − P)x, the way from the nearest point to x."""
        return self._displacement(self._as_point(x))

    def violation(self, x: ArrayLike) -> Array:
        """The distance from x to the set; for a level set, max(fn(x), 0)."""
        return self._violation(self._as_point(x))

    def contains(self, x: ArrayLike, tol: ArrayLike | None = None) -> Array:
        """Whether the violation is at most `tol`, which defaults to round-off at the size of x and the set."""
        point = copy_tracers(self._as_point(x))
        violation = self._violation(point)
        if tol is None:
            size, eps = self._size(point), float(jnp.finfo(violation.dtype).eps)
            tol = ROUND_OFF * eps * point.size**0.25 * (norm(point) + jnp.where(size > 0, size, 1))
        return jnp.isfinite(violation) & (violation <= as_data(tol, "tol"))

    def _as_point(self, x: ArrayLike) -> Array:
        point = as_vector(x)
        if reason := self._shape_error(point.shape):
            raise ValueError(f"{type(self).__name__} cannot hold a point of shape {point.shape}: {reason}.")
        return point


class NonConvex(Set):
    """A kind of set in which a point may have several nearest points. Its support is that of its convex hull."""

    @property
    def is_convex(self) -> bool:
        return False


def pointwise_shapes(member: SetInterface) -> dict[str, Shape]:
    """The shapes of the fields that must broadcast to that of a point."""
    return {name: np.shape(field) for name, field in vars(member).items() if name in _POINTWISE}


def support_of(member: Set, v: Array) -> Support:
    """The set's support along v, with every field in the shape and the type of v."""
    fields = (jnp.broadcast_to(field, v.shape) for field in member._support(v))
    return Support(*((field if jnp.iscomplexobj(v) else field.real).astype(v.dtype) for field in fields))


def faces(zero: Array, normals: PyTree = (), levels: PyTree = (0.0, 0.0), entries: PyTree = (-np.inf, np.inf)) -> Faces:
    """`Faces` from pairs of bounds that need only broadcast."""

    def filled(bounds: PyTree, shape: Shape) -> Array:
        return jnp.stack([jnp.broadcast_to(jnp.asarray(bound, zero.dtype), shape).ravel() for bound in bounds])

    rows = jnp.asarray(normals, zero.dtype).reshape(np.size(normals) // max(zero.size, 1), zero.size)
    return Faces(filled(entries, zero.shape), rows, filled(levels, rows.shape[:1]))


def largest_entry(data: PyTree) -> Array:
    """The largest magnitude in the data, infinite bounds aside."""
    with np.errstate(over="ignore"):
        sizes = [jnp.abs(leaf) for leaf in jax.tree.leaves(data) if is_numeric(leaf)]
    peaks = [jnp.max(size, where=size < NO_SCALE_FROM, initial=0) for size in sizes]
    return jnp.max(jnp.stack(peaks)) if peaks else jnp.asarray(0.0)


def like(x: Array, value: ArrayLike) -> Array:
    """`value` with the shape of x, and complex if x is."""
    return jnp.broadcast_to(jnp.asarray(value, jnp.result_type(x, value)), x.shape)
