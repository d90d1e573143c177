"""Unbiased values, true error bars, and the promise of a precision."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RXXGate, RYGate
from qiskit.quantum_info import SparsePauliOp, random_pauli_list
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, pauli_error

from qiskit_robust_shadows import (
    RobustShadowEstimator,
    ShadowWarning,
    StimSampler,
    UnresolvedAttenuationError,
)

from ..support.cases import (
    ENERGY,
    assert_true_error_bars,
    assert_within,
    estimate,
    exact,
    fixed,
    ghz,
    readout_noise,
    skewed,
)
from ..support.samplers import DensitySampler, Plain, Recorder

DAMPING = [(amplitude_damping_error(0.08 + 0.03 * (q % 3)), [q]) for q in range(5)]
GHZ_ENERGY = SparsePauliOp(["IIZZ", "IZZI", "ZZII", "XXXX"], [1, 1, 1, 0.9])
NOISES = {
    "asymmetric readout": lambda: AerSimulator(noise_model=readout_noise()),
    "on Aer's ordinary path": lambda: Plain(noise_model=readout_noise()),
    "amplitude damping": lambda: DensitySampler(DAMPING),
    "coherent rotation": lambda: DensitySampler(
        [(RXGate(0.5), [0]), (RYGate(0.4), [1]), (RXGate(0.3), [2])]
    ),
    "correlated flips": lambda: DensitySampler(
        [(pauli_error([("XX", 0.1), ("II", 0.9)]), [0, 1]), (RXXGate(0.6), [0, 2])]
    ),
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("ensemble", ["auto", "local"])
def test_unbiased_where_the_unmitigated_value_is_not(noise, ensemble):
    observables = [SparsePauliOp(["ZZI", "IZZ", "IIZ"]), ENERGY]
    truth = [exact(skewed(), observable) for observable in observables]
    result = estimate(NOISES[noise](), skewed(), observables, precision=0.015, ensemble=ensemble)
    assert_within(result, truth, 0.015)
    assert abs(result.data.unmitigated_evs[0] - truth[0]) > 0.1
    assert len(result.metadata["job_ids"]) <= 3


def repeated(mode, circuit, observable, precision=None, **options):
    results = [
        estimate(mode, circuit, observable, precision=precision, seed=seed, **options)
        for seed in range(450)
    ]
    errors = [result.data.evs - exact(circuit, observable) for result in results]
    assert_true_error_bars(errors, [result.data.stds for result in results])
    return results


@pytest.mark.parametrize("observable", ["IIZZ", GHZ_ENERGY], ids=["Pauli", "sum"])
@pytest.mark.parametrize(("settings", "shots"), [(300, 1), (60, 100)])
def test_error_bars(observable, settings, shots):
    repeated(StimSampler(readout_noise()), ghz(4), observable, **fixed(settings, shots))


def test_error_bars_when_the_calibration_dominates():
    options = fixed(60, 100, calibration_settings=300, calibration_shots_per_setting=1)
    result = repeated(StimSampler(readout_noise()), ghz(4), GHZ_ENERGY, **options)[0]
    assert result.data.stds > 2 * result.shadow.with_calibration(None).expectation(GHZ_ENERGY).std


@pytest.mark.parametrize("shots", [1, 100])
def test_error_bars_when_many_terms_have_one_or_two_hits(shots):
    observable = SparsePauliOp(random_pauli_list(4, 120, seed=1, phase=False))
    results = repeated(DensitySampler(DAMPING), skewed(4), observable, **fixed(50, shots))
    letters = results[0].shadow._data.records[0].settings.gates >> 3
    paulis = observable.simplify().paulis
    axes = np.select([paulis.x & paulis.z, paulis.x, paulis.z], [1, 0, 2], -1)
    assert np.mean(((axes < 0) | (axes == letters[:, None])).all(axis=2).sum(axis=0) <= 2) > 0.5


def test_the_precision_is_reached_in_three_rounds_without_bias():
    results = repeated(StimSampler(readout_noise()), ghz(2), SparsePauliOp(["ZZ", "XX"]), 0.03)
    assert max(result.data.stds for result in results) <= 0.03
    assert np.mean([len(result.metadata["job_ids"]) <= 3 for result in results]) > 0.99
    assert np.mean([result.data.stds for result in results]) > 0.75 * 0.03


def test_max_shots_stops_a_run_with_a_warning():
    recorder = Recorder(StimSampler(readout_noise()))
    with pytest.warns(ShadowWarning, match="max_shots=5000 was reached"):
        result = estimate(recorder, ghz(4), GHZ_ENERGY, precision=1e-4, max_shots=5000)
    assert (
        4500
        < recorder.shots
        == result.metadata["shots"] + result.metadata["calibration_shots"]
        <= 5000
    )
    assert_within(result, 3.9, 0.1)


def test_a_given_calibration_that_is_too_small_is_named_and_wastes_no_shots():
    mode = StimSampler(readout_noise())
    small = RobustShadowEstimator(
        mode, {"calibration_settings": 100, "shots_per_setting": 2, "seed": 1}
    )
    with pytest.warns(ShadowWarning, match="calibration is too small"):
        result = estimate(mode, ghz(2), "ZZ", precision=0.003, calibration=small.calibrate([0, 1]))
    assert_within(result, 1, 0.1)
    assert result.metadata["shots"] < 20_000


def test_a_few_hits_that_agree_are_not_certain():
    result = estimate(None, QuantumCircuit(1), "Z", **fixed(3, 1, calibration=False))
    assert result.data.evs == 1
    assert result.data.stds > 0.3


@pytest.mark.parametrize(
    "matrix", [[[0.5, 0.5], [0.5, 0.5]], [[1, 0], [1, 0]]], ids=["random", "stuck"]
)
@pytest.mark.parametrize("options", [{}, fixed(200, 10)])
def test_a_dead_qubit_is_named_and_the_data_kept(matrix, options):
    model = NoiseModel()
    model.add_readout_error(matrix, [2])
    with pytest.raises(UnresolvedAttenuationError, match="qubit 2 cannot be told from 0") as caught:
        estimate(StimSampler(model), ghz(4), GHZ_ENERGY, **options)
    assert_within(caught.value.shadows[0].expectation("IIZZ"), 1, 0.05)
