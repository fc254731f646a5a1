"""Monomials with their exact first and second derivatives, at many points at once."""

import numpy as np
from scipy import sparse

from ...runtime.arrays import FloatArray, IntArray


class Derivatives:
    """For the monomials c_m = the product over i of x_i^exponents[m, i].

    Their derivatives are monomials too, so one `table` of products gives them all. Points are on the first axis.
    """

    def __init__(self, exponents: IntArray) -> None:
        n_monomial, self._size = exponents.shape
        unit, places = np.eye(self._size, dtype=int), {(0,) * self._size: 0}

        def place(powers: IntArray) -> int:
            return places.setdefault(tuple(powers), len(places))

        self._own = np.array([place(powers) for powers in exponents])
        self._first, self._first_factors = np.zeros((self._size, n_monomial), dtype=int), exponents.T.astype(float)
        second = []
        for monomial, i in np.argwhere(exponents):
            once = exponents[monomial] - unit[i]
            self._first[i, monomial] = place(once)
            for j in np.flatnonzero(once):
                second.append((monomial, place(once - unit[j]), i * self._size + j, exponents[monomial, i] * once[j]))
        self._second_of, self._second, cells, factors = np.array(second, dtype=int).reshape(-1, 4).T
        self._to_cells = sparse.csr_array((1.0 * factors, (cells, np.arange(cells.size))), (self._size**2, cells.size))

        self._factors = np.full((max(1, *map(sum, places)), len(places)), -1)  # each product's variables; -1 for none
        for column, powers in enumerate(places):
            self._factors[: sum(powers), column] = np.repeat(np.arange(self._size), powers)

    def table(self, x: FloatArray) -> FloatArray:
        with_one = np.concatenate([x, np.ones((len(x), 1))], axis=1)
        return with_one.take(self._factors, axis=1).prod(axis=1)

    def values(self, table: FloatArray) -> FloatArray:
        """c_m, with shape (n_point, n_monomial)."""
        return table.take(self._own, axis=1)

    def slopes(self, table: FloatArray) -> FloatArray:
        """dc_m / dx_i, with shape (n_point, n_variable, n_monomial)."""
        return table.take(self._first, axis=1) * self._first_factors

    def curvature(self, table: FloatArray, weights: FloatArray) -> FloatArray:
        """The sum over m of weights[m] d^2 c_m / dx_i dx_j, with shape (n_point, n_variable, n_variable)."""
        terms = table.take(self._second, axis=1) * weights.take(self._second_of, axis=1)
        return (self._to_cells @ terms.T).T.reshape(len(table), self._size, self._size)
