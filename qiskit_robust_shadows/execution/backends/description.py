"""What any backend says about its gates, its noise and itself."""

from contextlib import suppress
from functools import cache
from typing import Any

from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from ...circuits.device import COMMON_OPERATIONS, MOST_READ_IN_SIMULATION, Device
from ...core.caching import digest
from ..simulators.gate_noise import GateNoise, ModelNoise, NoShortcutError, TargetNoise
from ..simulators.noise_models import model_digest

# Aer knows more gates than these by name, and reads some of the others wrongly.
_AER_OPERATIONS = COMMON_OPERATIONS | {"diagonal", "mcphase", "mcx", "pauli", "roerror", "superop"}


def noise_model_of(backend: BackendV2) -> NoiseModel | None:
    """Other providers use this option's name for other things."""
    model = getattr(backend.options, "noise_model", None)
    return model if isinstance(model, NoiseModel) else None


def _is_fake(backend: Any) -> bool:
    return any(kind.__name__ == "FakeBackendV2" for kind in type(backend).__mro__)


def describe(backend: BackendV2) -> Device:
    """The constraints of any backend."""
    target, model = backend.target, noise_model_of(backend)
    coupled = target.build_coupling_map() is not None
    is_aer = isinstance(backend, AerSimulator)
    simulated = is_aer or _is_fake(backend) or isinstance(backend, GenericBackendV2)
    operations = frozenset(target.operation_names)
    if is_aer and not coupled:
        own = ("save_", "set_")
        operations = frozenset(n for n in operations if n in _AER_OPERATIONS or n.startswith(own))
    return Device(
        operations=operations,
        target=target if coupled else None,
        noisy=frozenset(model.noise_instructions if model else ()),
        rep_delay=getattr(backend, "default_rep_delay", None) or 0.0,
        is_ideal=is_aer and not coupled and model is None,
        is_simulator=simulated,
        most_read=MOST_READ_IN_SIMULATION if simulated else Device.most_read,
    )


def gate_noise(backend: BackendV2) -> GateNoise:
    """The noise that a simulator, or a simulation of a device, has now."""
    model = noise_model_of(backend)
    if model is not None or isinstance(backend, AerSimulator):
        return ModelNoise(model)
    return TargetNoise(backend.target)


def model_version(model: Any) -> str:
    """Changes with a noise model. It is quicker than its digest, but holds in one process only."""
    model = model if isinstance(model, NoiseModel) else None
    with suppress(NoShortcutError):
        return ModelNoise(model).key
    return model_digest(model)


def version(backend: BackendV2) -> str:
    """Changes when a backend's noise model or target does."""
    model = model_version(noise_model_of(backend))
    if isinstance(backend, AerSimulator):  # its target is rebuilt on every use
        return digest(model, backend.options.method, backend.configuration().basis_gates)
    return digest(model, TargetNoise(backend.target).key)


def identify(backend: BackendV2) -> str:
    """A real device is known by its name, and a simulator by its noise as well."""
    if isinstance(backend, AerSimulator) or noise_model_of(backend) is not None:
        return digest(backend.name, model_digest(noise_model_of(backend)))
    if isinstance(backend, GenericBackendV2):  # all of one size share a name
        return digest(backend.name, [dict(entries) for entries in backend.target.values()])
    if _is_fake(backend) and (key := TargetNoise(backend.target).key) != _as_shipped(
        backend.__class__
    ):
        return digest(backend.name, key)
    return backend.name


@cache
def _as_shipped(fake: type) -> str | None:
    with suppress(TypeError):
        return TargetNoise(fake().target).key
    return None


def noise_id(backend: BackendV2) -> str:
    """The same for any simulator of one noise model."""
    if isinstance(backend, AerSimulator):
        return model_digest(noise_model_of(backend))
    return identify(backend)
