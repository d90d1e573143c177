"""The sparse Pauli-Lindblad generators of one layer, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.quantum_info import PauliLindbladMap

from ..core.archive import require
from ..core.arrays import Array
from ..core.caching import digest
from ..core.cliffords import LETTERS

#: Uncertainty is kept in at most this many directions, by a random projection if there are more.
MAX_SPREAD = 256


@dataclass(frozen=True, eq=False)
class Generators:
    """Noise that acts after a layer.

    Attributes:
        qubits: (generators, weight). Lighter generators are padded with identity letters.
        letters: The letter on each of those qubits.
        rates: Each generator's rate λ. It applies its Pauli with probability (1 - exp(-2λ)) / 2.
        spread: (generators, directions), such that ``spread @ spread.T`` is the rates' covariance.
    """

    qubits: Array
    letters: Array
    rates: Array
    spread: Array

    def __len__(self) -> int:
        return len(self.rates)

    @classmethod
    def from_map(cls, noise: PauliLindbladMap, stds: Array | None = None) -> "Generators":
        entries = noise.to_sparse_list()
        weight = max([1] + [len(qubits) for _, qubits, _ in entries])
        qubits = np.zeros((len(entries), weight), np.int32)
        letters = np.zeros((len(entries), weight), np.uint8)
        for row, (text, where, _) in enumerate(entries):
            qubits[row, : len(where)] = where
            letters[row, : len(where)] = [LETTERS.index(letter) for letter in text]
        rates = np.array([rate for _, _, rate in entries], float)
        if not (np.isfinite(rates) & (rates >= 0)).all():
            raise ValueError("A noise map has a negative rate. Give the noise, not its inverse.")
        spread = np.zeros((len(rates), 0)) if stds is None else compress_spread(np.diag(stds))
        return cls(qubits, letters, rates, spread)

    def to_map(self, num_qubits: int) -> PauliLindbladMap:
        entries = [
            ("".join(LETTERS[p] for p in letters if p), qubits[letters != 0].tolist(), rate)
            for qubits, letters, rate in zip(self.qubits, self.letters, self.rates, strict=True)
        ]
        return PauliLindbladMap.from_sparse_list(entries, num_qubits)

    def on_wires(self, wires: Sequence[int]) -> "Generators":
        """Renumber qubit ``wires[i]`` as ``i``, and drop whatever cannot affect those qubits."""
        number = np.full(max(self.qubits.max(initial=0), *wires) + 1, -1, np.int32)
        number[list(wires)] = range(len(wires))
        letters = self.letters * (number[self.qubits] >= 0)
        kept = letters.any(axis=1) & (self.rates > 0)
        qubits = np.maximum(number[self.qubits[kept]], 0)
        return Generators(qubits, letters[kept], self.rates[kept], self.spread[kept])

    @cached_property
    def key(self) -> str:
        return digest(self.rates, self.spread)


def compress_spread(spread: Array) -> Array:
    """Give the same covariance in fewer columns: exactly, or else on average."""
    if spread.shape[1] <= MAX_SPREAD:
        return spread
    if len(spread) <= MAX_SPREAD:
        return np.linalg.qr(spread.T).R.T
    signs = np.random.default_rng(0).choice([-1, 1], (spread.shape[1], MAX_SPREAD))
    return spread @ signs / np.sqrt(MAX_SPREAD)


def encode_generators(noise: Generators) -> dict[str, Any]:
    return {name: getattr(noise, name) for name in ("qubits", "letters", "rates", "spread")}


def decode_generators(content: dict[str, Any], width: int) -> Generators:
    noise = Generators(*(content[name] for name in ("qubits", "letters", "rates", "spread")))
    require(noise.qubits.shape == noise.letters.shape and noise.qubits.ndim == 2, "generators")
    require(len(noise.qubits) == len(noise.rates) == len(noise.spread), "rates")
    require(noise.letters.dtype == np.uint8 and (noise.letters < 4).all(), "generator letters")
    require(np.isin(noise.qubits, range(width)).all() and (noise.rates >= 0).all(), "generators")
    return noise
