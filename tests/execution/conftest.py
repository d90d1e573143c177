import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_robust_shadows.execution import executor

from ..support.service import Service


@pytest.fixture
def service(tmp_path, monkeypatch):
    monkeypatch.setattr(executor, "BACK_OFF", (0.001,) * 3)
    return Service(FakeManilaV2(), tmp_path / "service")
