"""The circuits that learn a layer's noise: the twirled layer, repeated, in a few bases."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ..core import cliffords
from ..core.arrays import Array
from ..core.entanglers import PAULI_PAIRS, entangler
from ..ensembles.local_clifford import LocalClifford
from ..ensembles.settings import Settings
from ..noise.fitting import Decay, fit_rates
from ..noise.generators import Generators
from ..noise.layers import Layer, on_wires
from .device import Device
from .experiment import Experiment
from .template import Measurement
from .twirling import LayeredCircuit, twirled_template


class LayerModel(NamedTuple):
    """A layer to learn, the qubits that it may disturb, and which of those are neighbours."""

    layer: Layer
    wires: tuple[int, ...]
    edges: list[tuple[int, int]]


def layer_models(
    device: Device, circuits: Sequence[tuple[Sequence[Layer], Sequence[int]]]
) -> list[LayerModel]:
    """One model for each distinct layer among circuits, given as their layers and wires."""
    wires: dict[Layer, set[int]] = {}
    pairs: dict[Layer, set[tuple[int, int]]] = {}
    for layers, qubits in circuits:
        used = {(min(pair), max(pair)) for layer in layers for _, pair in layer}
        for layer in layers:
            wires.setdefault(layer, set()).update(qubits)
            pairs.setdefault(layer, set()).update(used if len(used) <= 2 * len(qubits) else ())
            pairs[layer].update((min(pair), max(pair)) for _, pair in layer)
    orders = {layer: tuple(sorted(qubits)) for layer, qubits in wires.items()}
    return [
        LayerModel(layer, order, sorted(pairs[layer].union(device.neighbours(order))))
        for layer, order in orders.items()
    ]


def covering_bases(width: int, edges: Sequence[tuple[int, int]]) -> Array:
    """Axes, as (bases, qubits), among which every edge meets all nine pairs of axes.

    The graph is coloured, and each colour takes one column of an orthogonal array. That makes 9
    bases for up to 4 colours and 27 for up to 13, whatever the width.
    """
    neighbours: list[list[int]] = [[] for _ in range(width)]
    for a, b in edges:
        neighbours[max(a, b)].append(min(a, b))
    colours: list[int] = []
    for earlier in neighbours:
        taken = {colours[other] for other in earlier}
        colours.append(min(set(range(len(taken) + 1)) - taken))
    digits = 2
    while (3**digits - 1) // 2 <= max(colours):
        digits += 1
    rows = np.array(list(product(range(3), repeat=digits)))
    directions = np.array([row for row in rows[1:] if row[row != 0][0] == 1])
    return (rows @ directions[colours].T % 3).astype(np.uint8)


@dataclass(frozen=True)
class _Cycle:
    """The one-qubit Cliffords after the first and second of two layers that make the identity."""

    first: Array
    second: Array

    @classmethod
    def plain(cls, width: int) -> "_Cycle":
        return cls(*np.full((2, width), cliffords.IDENTITY))

    @classmethod
    def turning(cls, layer: Layer, width: int) -> "_Cycle":
        """Turn each gate's qubits by π/2 about the axes that the gate keeps.

        The layer then maps more Paulis to themselves, whose fidelities become learnable alone.
        """
        cycle = cls.plain(width)
        for name, pair in layer:
            gate = entangler(name)
            turns = [
                cliffords.PRODUCT[
                    cliffords.INVERSE[c], cliffords.PRODUCT[cliffords.RZ_QUARTERS[1], c]
                ]
                for c in gate.before
            ]
            once = np.kron(*cliffords.UNITARIES[turns[::-1]]) @ gate.gate.to_matrix()
            overlaps = abs(np.einsum("abij,ji->ab", PAULI_PAIRS, once @ once))
            leftover = list(divmod(int(overlaps.argmax()), 4))
            cycle.first[list(pair)] = turns
            cycle.second[list(pair)] = cliffords.PRODUCT[cliffords.OF_PAULI[leftover], turns]
        return cycle


class LayerLearning:
    """The experiments for one layer, and their analysis.

    Attributes:
        experiments: What to run before calling :meth:`fit`.
    """

    def __init__(
        self,
        device: Device,
        layer: Layer,
        wires: tuple[int, ...],
        edges: Sequence[tuple[int, int]],
        *,
        depths: Sequence[int],
        twirls: int,
        shots: int,
        rng: np.random.Generator,
    ) -> None:
        self._layer, self._wires, self._depths = layer, wires, depths
        self._edges = [(wires.index(a), wires.index(b)) for a, b in edges]
        self._bases = covering_bases(len(wires), self._edges)
        self._cycles = (
            _Cycle.plain(len(wires)),
            _Cycle.turning(on_wires(layer, wires), len(wires)),
        )
        self.experiments = list(self._experiments(device, twirls, shots, rng))

    def _experiments(
        self, device: Device, twirls: int, shots: int, rng: np.random.Generator
    ) -> Iterator[Experiment]:
        wires, width = self._wires, device.width_for(self._wires)
        scheme = LocalClifford().scheme(np.zeros((len(wires), len(wires))))
        measurement = Measurement(device, scheme, wires)
        for depth in self._depths:
            layers = (self._layer,) * depth
            template = twirled_template(device, layers, wires, width)
            for cycle, axes in product(self._cycles, self._bases):
                gates = [cliffords.INVERSE[8 * axes]] + [cycle.first, cycle.second] * (depth // 2)
                layered = LayeredCircuit(template, layers, wires, cliffords.UNITARIES[gates])
                frames = cliffords.with_random_frames(np.tile(axes, (twirls, 1)), rng)
                settings = Settings(scheme, frames, uniform=False)
                yield Experiment(
                    layered.twirl(twirls, wires, rng, None), measurement, settings, shots
                )

    def fit(self) -> Generators:
        """Fit the rates, on device qubits."""
        shape = (
            len(self._depths),
            len(self._cycles),
            -1,
            self.experiments[0].shots,
            len(self._wires),
        )
        flips = np.array([e.bits ^ (e.settings.gates[:, None] >> 2 & 1) for e in self.experiments])
        letters = cliffords.LETTER_OF_AXIS[np.repeat(self._bases, flips.shape[1], axis=0)]
        decays = [
            Decay(np.array(self._depths), letters, flips.reshape(shape)[:, index], cycle.first)
            for index, cycle in enumerate(self._cycles)
        ]
        name = f"layer {list(self._layer)}"
        noise = fit_rates(on_wires(self._layer, self._wires), self._edges, decays, name)
        qubits = np.array(self._wires, np.int32)[noise.qubits]
        return Generators(qubits, noise.letters, noise.rates, noise.spread)
