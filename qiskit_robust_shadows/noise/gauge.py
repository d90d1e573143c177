"""Moves error in preparing |0…0⟩ between the layers' noise and the two ends of a circuit.

That error is a depolarising channel D on each qubit. Learning leaves it in the readout, where the
calibration measures it, and so finds each layer's noise Λ as D⁻¹ Λ (U D U†). Its rates come in
positive and negative pairs, which absorbing takes as they are but sampling would pay for at every
layer. The same circuit has Λ at every layer, D once at its start, and D⁻¹ once at its end.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..core.arrays import Array, unique_rows
from ..core.entanglers import entangler
from .generators import Generators
from .layers import Layer


def _depolarising(layer: Layer, width: int) -> tuple[Array, Array]:
    """The qubits and letters of X, Z and Y on each wire, after a layer has acted on them."""
    qubits = np.repeat(np.arange(width), 6).reshape(width, 3, 2)
    letters = np.tile(np.array([[1, 0], [2, 0], [3, 0]], np.uint8), (width, 1, 1))
    for name, (a, b) in layer:
        qubits[[a, b]] = a, b
        letters[a], letters[b] = entangler(name).image[1:, 0], entangler(name).image[0, 1:]
    return qubits.reshape(-1, 2), letters.reshape(-1, 2)


def _names(qubits: Array, letters: Array, size: int) -> Array:
    """One row for each Pauli, the same in whatever order its qubits were given."""
    codes = np.where(letters != 0, 4 * qubits + letters, 0)
    return np.sort(np.pad(codes, ((0, 0), (0, size - codes.shape[1]))), axis=1)[:, ::-1]


def with_smallest_rates(
    layers: Sequence[Layer], noise: Sequence[Generators], width: int
) -> tuple[Generators, ...]:
    """The noise after each layer, in the gauge of least squares. The whole circuit is unchanged."""
    fits = {generators.fit for generators in noise}
    directions = {generators.spread.shape[1] for generators in noise}
    shared = len(fits) == len(directions) == 1 and (fits != {None} or directions == {0})
    if not shared or all((generators.rates >= 0).all() for generators in noise):
        return tuple(noise)
    size = max(2, *(generators.qubits.shape[1] for generators in noise))
    plain = _names(*_depolarising((), width), size)
    tables = {}
    for layer, generators in dict(zip(layers, noise, strict=True)).items():
        own, moved = (
            _names(generators.qubits, generators.letters, size),
            _names(*_depolarising(layer, width), size),
        )
        names, which = unique_rows(np.vstack([own, plain, moved]))
        # Column 0 holds the rates, and the others their spread, which moves with them.
        columns = np.zeros((len(names), 1 + generators.spread.shape[1]))
        np.add.at(
            columns, which[: len(own)], np.column_stack([generators.rates, generators.spread])
        )
        before, after = (np.zeros((len(names), width)) for _ in range(2))
        for matrix, rows in zip((before, after), which[len(own) :].reshape(2, -1), strict=True):
            matrix[rows, np.arange(3 * width) // 3] = 1
        tables[layer] = names, columns, before, after
    pull, norms = np.zeros((width, 1 + max(directions))), np.zeros((width, 1))
    for layer, count in Counter(layers).items():
        _, columns, before, after = tables[layer]
        pull += count * (after - before).T @ columns
        norms += count * abs(after - before).sum(axis=0)[:, None]
    preparation = pull / np.maximum(norms, 1)

    def build(layer: Layer, first: bool, last: bool) -> Generators:
        names, columns, before, after = tables[layer]
        moved = columns + ((first - 1) * after + (1 - last) * before) @ preparation
        kept = np.flatnonzero(moved.any(axis=1))
        letters = (names[kept] % 4).astype(np.uint8)
        return Generators(names[kept] // 4, letters, moved[kept, 0], moved[kept, 1:], noise[0].fit)

    places = [(layer, step == 0, step == len(layers) - 1) for step, layer in enumerate(layers)]
    built = {place: build(*place) for place in set(places)}
    return tuple(built[place] for place in places)
