"""What the solver asks of each public function. The methods work on the user's own data.

They are array code, with no branch on a value, so they also run under `jit` and `vmap`. They are no part of
the public interface. Several take the function's `factors` at x, so that those are worked out only once.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from jaxmp.base.arrays import Array
from jaxmp.problem.pytree import Pytree
from jaxmp.problem.rays import Curve

Affine = tuple[Array, Array]  # C and d of Cx + d
MatrixTimes = Callable[[Array, Array], Array]


class Value(NamedTuple):
    value: Array
    gradient: Array


class Objective(Pytree):
    """A function of x, for an objective or a constraint."""

    is_logarithmic: ClassVar[bool] = False  # whether the methods, and the search, are about its logarithm

    @property
    def _n(self) -> int:
        """The number of variables."""
        return getattr(self, next(iter(self._ranks))).shape[-1]

    def at(self, x: Array) -> Value:
        """In about twice the precision of float64, so that terms which cancel cost it no digits."""
        raise NotImplementedError

    def factors(self, x: Array) -> Array:
        """What the derivatives divide by, if anything."""
        return None

    def no_factors(self) -> Array:
        """Harmless numbers in their place."""
        return None

    def gradient(self, x: Array, factors: Array) -> Array:
        raise NotImplementedError

    def hessian_times(self, moves: Array, factors: Array) -> Array:
        """For each column of `moves`."""
        raise NotImplementedError

    def value_error(self, x: Array, factors: Array, blur: Array, accuracy: float) -> Array:
        """How far the value may be off if x is off by `blur`, and the data by the share `accuracy`."""
        raise NotImplementedError

    def gradient_error(self, x: Array, factors: Array, unit: Array) -> Array:
        """How far each entry of the gradient may be from that at the exact optimum near x."""
        raise NotImplementedError

    def traced(self, x: Array, factors: Array, times: MatrixTimes) -> Array:
        """The value, for JAX to differentiate in x and in the data."""
        raise NotImplementedError

    def falls_along(self, x: Array, curve: Curve, sign: float) -> Array:
        """Whether sign times the value tends to −∞."""
        raise NotImplementedError

    def affine_parts(self) -> list[Affine]:
        """The factors, or the entries of the gradient. Their sizes tell those of the variables."""
        raise NotImplementedError

    @property
    def costs(self) -> Array:
        """The coefficients of a linear term, if it can have one."""
        return None
