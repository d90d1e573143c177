"""Runs on Aer directly: the ideal default, an ``AerSimulator``, or one of IBM's fake devices."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveStatevector, SetStatevector
from qiskit_aer.noise import NoiseModel

from ...circuits.device import Device
from ...core.arrays import Array, batches
from ...core.caching import BoundedCache, digest
from ..packing import Pub
from ..runner import LazyJob, Request, Runner, Submitted
from ..simulators.noise_models import model_digest, model_from_target, trimmed_model

_MAX_SHORTCUT_QUBITS = 24
_PARALLEL_ROWS_UP_TO_QUBITS = 16
# Aer copies the circuit for every row, so one call takes a bounded number of gates and amplitudes.
_NUMBERS_IN_CALL = 2**23


def describe(backend: BackendV2) -> Device:
    """The constraints of any backend."""
    target = backend.target
    model = getattr(backend.options, "noise_model", None)
    coupled = target.build_coupling_map() is not None
    is_aer = isinstance(backend, AerSimulator)
    return Device(
        operations=frozenset(target.operation_names),
        target=target if coupled else None,
        noisy=frozenset(model.noise_instructions if model else ()),
        rep_delay=getattr(backend, "default_rep_delay", None) or 0.0,
        is_ideal=is_aer and not coupled and model is None,
    )


def identify(backend: BackendV2) -> str:
    """A real device is known by its name, and a simulator by its noise as well."""
    if isinstance(backend, AerSimulator):
        return digest(backend.name, model_digest(backend.options.noise_model))
    if isinstance(backend, GenericBackendV2):  # all of one size share a name
        return digest(backend.name, [dict(entries) for entries in backend.target.values()])
    return backend.name


def active_qubits(circuits: Iterable[QuantumCircuit]) -> frozenset[int]:
    return frozenset(
        circuit.find_bit(qubit).index
        for circuit in circuits
        for qubit in {
            q for i in circuit.data if i.name not in ("barrier", "delay") for q in i.qubits
        }
    )


class AerRunner(Runner):
    """Gives every call its own seed, and only the noise of the qubits in use."""

    def __init__(self, backend: BackendV2) -> None:
        self.device, self._backend = describe(backend), backend
        self._simulator = backend if isinstance(backend, AerSimulator) else AerSimulator()
        self._device_models: BoundedCache[NoiseModel] = BoundedCache(8)

    def identity(self) -> str:
        return identify(self._backend)

    def submit(self, request: Request) -> Submitted:
        return LazyJob(lambda: self._run(request))

    def noise_on(self, qubits: frozenset[int]) -> NoiseModel | None:
        model = getattr(self._backend.options, "noise_model", None)
        if model is not None:
            return trimmed_model(model, qubits)
        if self._simulator is self._backend:
            return None
        return self._device_models.get(
            qubits, lambda: model_from_target(self._backend.target, qubits)
        )

    def ready(self, circuit: QuantumCircuit) -> QuantumCircuit:
        width = circuit.num_qubits
        worthwhile = len(circuit.data) > 8 * width or "initialize" in circuit.count_ops()
        ideal = self.device.is_ideal and self._simulator.options.noise_model is None
        method = self._simulator.options.method in ("automatic", "statevector")
        if not (
            ideal and method and worthwhile and width <= _MAX_SHORTCUT_QUBITS and _is_pure(circuit)
        ):
            return circuit
        saving = circuit.copy()
        saving.append(SaveStatevector(width), range(width))
        state = (
            self._simulator.run(saving, shots=1, method="statevector").result().get_statevector()
        )
        prepared = QuantumCircuit(width)
        prepared.append(SetStatevector(state), range(width))
        return prepared

    def _run(self, request: Request) -> list[Array]:
        pubs = request.pubs()
        seeds = np.random.default_rng(request.seed)
        outcomes: list[list[Array]] = [[] for _ in pubs]
        for call in _calls(pubs):
            circuits = [pubs[index][0] for index, _ in call]
            bits = self._call(circuits, [rows for _, rows in call], request.shots, seeds)
            for (index, _), found in zip(call, bits, strict=True):
                outcomes[index].append(found)
                request.tick(len(found) * request.shots)
        return [
            np.concatenate(parts).reshape(*values.shape[:-1], request.shots, -1)
            for parts, (_, values) in zip(outcomes, pubs, strict=True)
        ]

    def _call(
        self,
        circuits: list[QuantumCircuit],
        rows: list[Array],
        shots: int,
        seeds: np.random.Generator,
    ) -> Iterator[Array]:
        options: dict[str, Any] = {}
        qubits = frozenset(range(circuits[0].num_qubits))
        if self.device.target is not None or len(qubits) > _PARALLEL_ROWS_UP_TO_QUBITS:
            qubits = active_qubits(circuits)
            circuits = [_without_idle_delays(circuit, qubits) for circuit in circuits]
        if (noise := self.noise_on(qubits)) is not None:
            options["noise_model"] = noise
        if len(qubits) <= _PARALLEL_ROWS_UP_TO_QUBITS:
            options |= {"max_parallel_experiments": 0, "fusion_enable": False}
        if rows[0].size:
            pairs = zip(circuits, rows, strict=True)
            options["parameter_binds"] = [
                dict(zip(c.parameters, values.T.tolist(), strict=True)) for c, values in pairs
            ]
        seed = int(seeds.integers(2**48))
        job = self._simulator.run(
            circuits, shots=shots, memory=True, seed_simulator=seed, **options
        )
        result = job.result()
        if not result.success:
            reason = next((row.status for row in result.results if not row.success), result.status)
            raise RuntimeError(f"Aer could not simulate the circuit: {reason}")
        finished = iter(result.results)
        for circuit, values in zip(circuits, rows, strict=True):
            memory = [shot for _ in values for shot in next(finished).data.memory]
            bits = _unpack(memory, circuit.num_clbits)[:, -circuit.cregs[-1].size :]
            yield bits.reshape(len(values), shots, -1)


def _calls(pubs: Sequence[Pub]) -> Iterator[list[tuple[int, Array]]]:
    """Group the pubs' rows into calls of bounded size, all with or all without parameters."""
    for _, alike in groupby(
        enumerate(pubs), lambda pub: (pub[1][1].size > 0, pub[1][0].num_qubits)
    ):
        call: list[tuple[int, Array]] = []
        load = 0
        for index, (circuit, values) in alike:
            rows = np.atleast_2d(values)
            holds_state = circuit.data[0].name in ("set_statevector", "initialize")
            cost = 2000 + 16 * len(circuit.data) + holds_state * 2 ** len(circuit.data[0].qubits)
            for part in batches(len(rows), _NUMBERS_IN_CALL // cost):
                if call and load + cost * len(rows[part]) > _NUMBERS_IN_CALL:
                    yield call
                    call, load = [], 0
                call.append((index, rows[part]))
                load += cost * len(rows[part])
        yield call


def _unpack(memory: list[str], width: int) -> Array:
    """Turn hexadecimal strings into bits, converting each distinct string once."""
    distinct = {text: index for index, text in enumerate(set(memory))}
    size = -(-width // 8)
    packed = b"".join(int(text, 16).to_bytes(size, "little") for text in distinct)
    as_bytes = np.frombuffer(packed, np.uint8).reshape(-1, size)
    bits = np.unpackbits(as_bytes, axis=1, count=width, bitorder="little")
    return bits[np.fromiter(map(distinct.__getitem__, memory), np.intp, len(memory))]


def _without_idle_delays(circuit: QuantumCircuit, active: frozenset[int]) -> QuantumCircuit:
    """A scheduled circuit has delays on every qubit, and Aer would simulate them all."""
    if "delay" not in circuit.count_ops():
        return circuit
    lighter = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name != "delay" or circuit.find_bit(item.qubits[0]).index in active:
            lighter.append(item, copy=False)
    return lighter


def _is_pure(circuit: QuantumCircuit) -> bool:
    """Whether every run of the circuit leaves the same state."""
    used: set[Any] = set()
    for item in circuit.data:
        if item.name in ("barrier", "delay"):
            continue
        starts = item.name in ("reset", "initialize") and used.isdisjoint(item.qubits)
        if not (starts or item.is_standard_gate() or isinstance(item.operation, Gate)):
            return False
        used.update(item.qubits if item.name != "reset" else ())
    return True
