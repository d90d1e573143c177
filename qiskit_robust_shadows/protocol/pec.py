"""Chooses how a state's gate noise is cancelled: absorbed into its observables, or sampled."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..budget.coverage import Coverage
from ..circuits.twirling import LayeredCircuit
from ..ensembles.tailored import Tailored
from ..noise.absorption import Absorption
from ..noise.gauge import with_smallest_rates
from ..noise.generators import Generators
from ..noise.layers import Layer, on_wires
from ..noise.light_cones import NoisyCircuit, letter_sources
from ..noise.propagation import TooManyTermsError
from ..options import ShadowOptions
from ..shadows.calibration import Calibration
from .compiler import Compiler
from .state import State

# Truncation may be this share of the std. It then adds 2% to the variance, as a bound.
_TRUNCATION_SHARE = 0.15
# A sum's variance for each shot is seldom below this times its squared norm.
_LEAST_VARIANCE = 1.0
# Up to this many qubits all are measured, so that the shadow can answer for any observable.
_ALWAYS_MEASURED = 8
# Where a fixed budget has too few settings for all terms, the tolerance grows by this at a time.
_COARSER = 2.0
# A sampled shot's variance is γ² even where its term is near ±1, and its settings are short.
_SETTINGS_PENALTY = 2


def may_absorb(state: State, options: ShadowOptions) -> bool:
    """Whether to try. Only sampling gives every purity and fidelity of random settings."""
    aimed = isinstance(state.ensemble, Tailored) and np.isfinite(state.precisions).all()
    return options.pec_method == "absorb" or (options.pec_method == "auto" and bool(aimed))


def absorption_of(
    state: State,
    circuit: LayeredCircuit,
    noise: Mapping[Layer, Generators],
    tolerance: float,
    max_overhead: float,
) -> Absorption:
    """``noise`` is numbered by the circuit's wires."""
    return Absorption(
        tuple(on_wires(layer, circuit.wires) for layer in circuit.layers),
        tuple(noise[layer] for layer in circuit.layers),
        circuit.unitaries,
        tuple(map(circuit.wires.index, state.measurement.qubits)),
        tolerance,
        max_overhead,
    )


def with_noise(
    states: Sequence[State],
    noise: Mapping[Layer, Generators],
    compiler: Compiler,
    options: ShadowOptions,
    shots: float,
    *,
    to_precision: bool,
) -> list[State]:
    """Give each state in layers its way to cancel. ``shots`` is the most that one may get."""
    circuits = [state.layered for state in states if state.layered]
    places = {(layer, circuit.wires) for circuit in circuits for layer in circuit.layers}
    placed = {(layer, wires): noise[layer].on_wires(wires) for layer, wires in places}
    regauged: dict[object, tuple[Generators, ...]] = {}
    found = []
    for state in states:
        if (circuit := state.layered) is not None:
            own = {layer: placed[layer, circuit.wires] for layer in circuit.layers}
            ideal = absorption_of(
                state,
                circuit,
                own,
                _tolerance(state, shots, to_precision),
                options.max_pec_overhead,
            )
            if (key := (circuit.layers, circuit.wires)) not in regauged:
                regauged[key] = with_smallest_rates(ideal.layers, ideal.noise, len(circuit.wires))
            sources = letter_sources(circuit.unitaries[1:])
            noisy = NoisyCircuit(
                ideal.layers, regauged[key], sources, ideal.columns, ideal.max_overhead
            )
            state = _cheaper(replace(state, noisy=noisy), ideal, compiler, options)
        found.append(state)
    return found


def _tolerance(state: State, shots: float, to_precision: bool) -> float:
    """The truncation allowed, over an observable's norm, given the least std that it can get."""
    norms = np.maximum(sparse.linalg.norm(state.sums.coefficients, axis=1), 1e-300)
    wanted = (state.precisions / norms).min() if to_precision else 0
    return _TRUNCATION_SHARE * min(
        max(wanted, (_LEAST_VARIANCE / (state.shots or shots)) ** 0.5), 1
    )


def _cheaper(
    sampled: State, absorption: Absorption, compiler: Compiler, options: ShadowOptions
) -> State:
    if not may_absorb(sampled, options):
        return sampled
    try:
        absorbed = _absorbed(sampled, absorption, compiler, options)
    except (TooManyTermsError, _UnreadableError):
        if options.pec_method == "absorb":
            raise
        return sampled
    if options.pec_method == "absorb":
        return absorbed
    assert sampled.noisy is not None
    costs = [
        Coverage(compiler.plan(state), state.importance, overheads)
        for state, overheads in (
            (absorbed, np.ones(len(absorbed.measured.letters))),
            (sampled, sampled.noisy.overheads(sampled.sums.letters)),
        )
    ]
    # Sampling takes a new setting every few shots, which costs as well.
    scattering = sampled.noisy.overheads(sampled.sums.letters, scattering=True).max() > 1
    absorbing = max(costs[0].blind_shots, 2 * costs[0].cover)
    return (
        absorbed
        if absorbing <= costs[1].blind_shots * _SETTINGS_PENALTY or not scattering
        else sampled
    )


class _UnreadableError(ValueError):
    """The qubits that absorbing needs cannot be measured as it needs."""


def _absorbed(
    state: State, absorption: Absorption, compiler: Compiler, options: ShadowOptions
) -> State:
    """The state with its measurement widened to all that the absorbed observables touch."""
    assert state.layered is not None
    wires, own = state.layered.wires, absorption.columns
    while True:
        sums = absorption.absorb(state.sums).sums
        every = len(wires) <= _ALWAYS_MEASURED or not len(state.sums.letters)
        needed = [wire for wire in sums.touched if wire not in own]
        spare = [w for w in range(len(wires)) if every and w not in own and w not in needed]
        given = options.calibration if isinstance(options.calibration, Calibration) else None
        spare = [
            w
            for w in spare
            if state.ensemble.entangling is False
            and compiler.device.can_measure(wires[w])
            and wires[w] not in compiler.device.faults.qubits
            and (given is None or wires[w] in given.qubits)
        ]
        columns = (*own, *sorted(needed + spare))
        try:
            measurement = compiler.measurement(state.ensemble, [wires[w] for w in columns])
            if given is not None:
                given.check_serves(measurement.scheme, measurement.qubits)
        except ValueError as error:
            raise _UnreadableError(
                f"Absorbing the noise needs more qubits measured. {error} "
                'Or set pec_method="sample".'
            ) from None
        widened = replace(absorption, columns=columns)
        found = replace(
            state,
            noisy=None,
            measurement=measurement,
            absorption=widened,
            absorbed=sums.on_columns(columns),
        )
        settings = options.num_settings or options.max_shots
        if not isinstance(state.ensemble, Tailored) or len(sums.letters) <= len(state.sums.letters):
            return found
        if (
            2 * compiler.plan(found).settings_to_cover(np.zeros(0), 1) <= settings
            or absorption.tolerance >= 1
        ):
            return found
        absorption = replace(absorption, tolerance=_COARSER * absorption.tolerance)
