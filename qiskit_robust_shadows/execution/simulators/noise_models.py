"""Aer noise models for only the qubits in use. A whole device's takes seconds on every job."""

import copy
import warnings
from collections.abc import Set
from typing import Any

from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from ...circuits.faults import restrict_target
from ...core.caching import digest


def model_from_target(target: Target, qubits: Set[int]) -> NoiseModel:
    """Aer's standard model of a device, for the instructions within some qubits."""
    smaller = restrict_target(target, lambda _, where: qubits >= set(where))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="qiskit_aer")  # such as T2 above 2 T1
        return NoiseModel.from_backend(AerSimulator(target=smaller))


def trimmed_model(model: NoiseModel, qubits: Set[int] | None = None) -> NoiseModel:
    """Copy a model without the errors of gates outside some qubits. Later additions miss it."""
    # Aer has no public way to edit a model. If these attributes go, only the speed goes with them.
    if not {"_local_quantum_errors", "_local_readout_errors"} <= vars(model).keys():
        return copy.deepcopy(model)

    def within(errors: dict[tuple[int, ...], Any]) -> dict[tuple[int, ...], Any]:
        return {at: e for at, e in errors.items() if qubits is None or qubits >= set(at)}

    smaller = copy.copy(model)
    vars(smaller).update({name: copy.copy(part) for name, part in vars(model).items()})
    smaller._local_quantum_errors = {n: within(e) for n, e in model._local_quantum_errors.items()}
    smaller._local_readout_errors = within(model._local_readout_errors)
    return smaller


def model_digest(model: NoiseModel | None) -> str:
    """Equal for equal noise, in any process."""
    errors = model.to_dict()["errors"] if model else []
    return digest([{key: value for key, value in error.items() if key != "id"} for error in errors])
