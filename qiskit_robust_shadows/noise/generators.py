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


@dataclass(frozen=True, eq=False)
class Generators:
    """Noise that acts after a layer.

    Attributes:
        qubits: (generators, weight). Lighter generators are padded with identity letters.
        letters: The letter on each of those qubits.
        rates: Each generator's rate λ. It applies its Pauli with probability (1 - exp(-2λ)) / 2.
            Learned rates may be negative.
        spread: (generators, directions), such that ``spread @ spread.T`` is the rates' covariance.
        fit: Names the fit, if other layers came from it too and so share these directions.
    """

    qubits: Array
    letters: Array
    rates: Array
    spread: Array
    fit: str | None = None

    def __len__(self) -> int:
        return len(self.rates)

    @classmethod
    def from_map(cls, noise: PauliLindbladMap) -> "Generators":
        entries = noise.to_sparse_list()
        weight = max([1] + [len(qubits) for _, qubits, _ in entries])
        qubits = np.zeros((len(entries), weight), np.int32)
        letters = np.zeros((len(entries), weight), np.uint8)
        for row, (text, where, _) in enumerate(entries):
            qubits[row, : len(where)] = where
            letters[row, : len(where)] = [LETTERS.index(letter) for letter in text]
        rates = np.array([rate for _, _, rate in entries], float)
        # Learned maps have some negative rates, but never only such.
        if not np.isfinite(rates).all() or rates.min(initial=0) < 0 >= rates.max():
            raise ValueError(
                "A noise map has only negative rates. Give the noise, not its inverse."
            )
        return cls(qubits, letters, rates, np.zeros((len(rates), 0)))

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
        kept = letters.any(axis=1) & ((self.rates != 0) | self.spread.any(axis=1))
        qubits = np.maximum(number[self.qubits[kept]], 0)
        return Generators(qubits, letters[kept], self.rates[kept], self.spread[kept], self.fit)

    @cached_property
    def key(self) -> str:
        return digest(self.qubits, self.letters, self.rates, self.spread)

    @cached_property
    def source(self) -> str:
        """Equal for noise whose directions of spread are the same random numbers."""
        return self.fit or digest(self.rates, self.spread)


def encode_generators(noise: Generators) -> dict[str, Any]:
    content = {name: getattr(noise, name) for name in ("qubits", "letters", "rates", "spread")}
    # Negative rates take format version 2, which this key marks.
    return content | {"fit": noise.fit or (noise.source if (noise.rates < 0).any() else None)}


def decode_generators(content: dict[str, Any], width: int) -> Generators:
    arrays = {name: content[name] for name in ("qubits", "letters", "rates", "spread")}
    noise = Generators(**arrays, fit=content.get("fit"))
    require(noise.qubits.shape == noise.letters.shape and noise.qubits.ndim == 2, "generators")
    require(len(noise.qubits) == len(noise.rates) == len(noise.spread), "rates")
    require(noise.letters.dtype == np.uint8 and (noise.letters < 4).all(), "generator letters")
    require(
        np.isin(noise.qubits, range(width)).all() and np.isfinite(noise.rates).all(), "generators"
    )
    return noise
