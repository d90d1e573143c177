"""Turns circuits into states to measure, reusing all that an earlier call has built."""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit

from ..circuits.compiling import Compiled, compile_circuit, logical_qubits
from ..circuits.fingerprint import fingerprint
from ..circuits.template import Measurement
from ..circuits.twirling import LayeredCircuit, twirled_template
from ..core.arrays import Array
from ..core.caching import BoundedCache, digest
from ..core.observables import PauliSums, read_observables
from ..ensembles.base import Ensemble, Plan
from ..execution.runner import Runner
from ..noise.layers import Layering, cut_into_layers
from ..shadows.calibration import Calibration
from ..shadows.register import Register
from .cancellation import attach
from .options import ShadowOptions
from .subjects import State


class Workbench:
    """The caches of one primitive. All are bounded, and keyed by content."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self.device = runner, runner.device
        self._compiled: BoundedCache[Compiled] = BoundedCache(128)
        self._layerings: BoundedCache[Layering] = BoundedCache(32)
        self._templates: BoundedCache[QuantumCircuit] = BoundedCache(32)
        self._measurements: BoundedCache[Measurement] = BoundedCache(32)
        self._plans: BoundedCache[Plan] = BoundedCache(32)

    def compile(self, circuit: QuantumCircuit, ensemble: Ensemble, pec: bool) -> Compiled:
        names = [parameter.name for parameter in circuit.parameters]
        key = digest(fingerprint(circuit), names, logical_qubits(circuit))
        on_path = ensemble.entangling
        return self._compiled.get(
            (key, on_path, pec),
            lambda: compile_circuit(circuit, key, self.device, on_path=on_path, for_pec=pec),
        )

    def layering(self, compiled: Compiled) -> Layering:
        return self._layerings.get(compiled, lambda: cut_into_layers(compiled.circuit))

    def measurement(self, ensemble: Ensemble, qubits: Sequence[int]) -> Measurement:
        def build() -> Measurement:
            self.device.check_measurable(qubits)
            return Measurement(self.device, ensemble.scheme(self.device.distances(qubits)), qubits)

        return self._measurements.get((ensemble, tuple(qubits)), build)

    def plan(self, state: State) -> Plan:
        """The plan for a state of which nothing is known yet."""
        terms, scheme = state.sums.letters, state.measurement.scheme
        weights = state.importance.sum(axis=0)
        shape = (weights / weights.max(initial=1e-300)).astype(np.float32)
        key = (state.ensemble, scheme, digest(terms, shape))
        return self._plans.get(key, lambda: state.ensemble.plan(scheme, terms, shape.astype(float)))

    def estimator_state(
        self,
        compiled: Compiled,
        values: Array,
        sums: PauliSums,
        precisions: Array,
        ensemble: Ensemble,
        options: ShadowOptions,
    ) -> State:
        """Measure just the qubits that observables of the circuit's width touch."""
        if ensemble.observables is not None:
            extra, _ = read_observables(ensemble.observables)
            if extra.num_qubits != sums.num_qubits:
                raise ValueError(
                    f"The ensemble's observables act on {extra.num_qubits} qubits, and the circuit "
                    f"on {sums.num_qubits}. Give them the circuit's width."
                )
            sums = PauliSums.stack([sums, extra])
            precisions = np.append(precisions, np.full(len(extra), np.inf))
        qubits, given = sums.touched, options.calibration
        if isinstance(given, Calibration) and not given._scheme.is_local:
            # An entangling calibration holds only for its own circuit, so that is what runs.
            touched = {compiled.places[qubit] for qubit in qubits}
            if touched <= set(given.qubits) <= set(compiled.places):
                qubits = tuple(compiled.places.index(qubit) for qubit in given.qubits)
        sums = sums.on_columns(qubits)
        return self._state(compiled, values, ensemble, qubits, sums, precisions, options)

    def sampler_state(
        self, compiled: Compiled, values: Array, ensemble: Ensemble, options: ShadowOptions
    ) -> State:
        """Measure the logical qubits of a circuit."""
        qubits = compiled.logical or tuple(range(len(compiled.places)))
        sums, _ = read_observables("I" * len(qubits))
        if ensemble.observables is not None:
            sums = _register(compiled, qubits).on_columns(read_observables(ensemble.observables)[0])
        unwanted = np.full(len(sums), np.inf)
        return self._state(compiled, values, ensemble, qubits, sums, unwanted, options)

    def _state(
        self,
        compiled: Compiled,
        values: Array,
        ensemble: Ensemble,
        qubits: tuple[int, ...],
        sums: PauliSums,
        precisions: Array,
        options: ShadowOptions,
    ) -> State:
        """Measure these qubits of the user's circuit, or refuse before any shot is spent."""
        measurement = self.measurement(ensemble, [compiled.places[qubit] for qubit in qubits])
        register = _register(compiled, qubits)
        state = State(
            self.runner, compiled, values, ensemble, measurement, register, sums, precisions
        )
        if isinstance(options.calibration, Calibration):
            options.calibration._check_serves(measurement.scheme, measurement.qubits)
        if options._uses_pec and (layering := self.layering(state.compiled)).layers:
            wires = tuple(sorted(layering.qubits.union(measurement.qubits)))
            width = state.compiled.circuit.num_qubits
            template = self._templates.get(
                (layering.layers, wires, width),
                lambda: twirled_template(self.device, layering.layers, wires, width),
            )
            unitaries = layering.unitaries(state.compiled.bind(state.values), wires)
            state.layered = LayeredCircuit(template, layering.layers, wires, unitaries)
            if not isinstance(options.pec, bool):
                attach([state], options.pec._generators, options)
        return state


def _register(compiled: Compiled, qubits: tuple[int, ...]) -> Register:
    """Name columns by logical qubit, unless the circuit has no layout or an ancilla is measured."""
    logical, width = compiled.logical, len(compiled.places)
    if logical is None or not set(qubits) <= set(logical):
        return Register(width, qubits)
    return Register(len(logical), tuple(map(logical.index, qubits)), width, qubits)
