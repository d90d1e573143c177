import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from qiskit.primitives import BaseSamplerV2
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_robust_shadows import RobustShadowEstimator, ShadowJobError, StimSampler
from qiskit_robust_shadows.execution.checkpoint import Checkpoint
from qiskit_robust_shadows.protocol import resuming

from ..support.cases import assert_within, estimate, fixed, ghz, readout_noise
from ..support.samplers import Recorder
from ..support.service import Service

FIXTURES = Path(__file__).parent.parent / "fixtures" / "version_1"


def script(folder, moment=None):
    """Two steps of a loop. It kills itself at the given event: a submission, fetch or rename."""
    service = Service(FakeManilaV2(), folder / "service")
    events, replace = [], os.replace

    def event():
        events.append(1)
        if len(events) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    service.on_event = event
    if moment:
        os.replace = lambda *paths: (event(), replace(*paths), event())
    options = {"seed": 4, "checkpoint": folder / "checkpoint", "max_job_shots": 2500}
    estimator = RobustShadowEstimator(service.device, options)
    pubs = [(ghz(3), {"XXX": 1, "ZZI": 1, "IZI": 1})]
    results = [estimator.run(pubs, precision=0.04).result()[0] for _ in range(2)]
    return [(float(r.data.evs), float(r.data.stds)) for r in results], service


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL and a fork server")
def test_a_process_killed_at_any_moment_resumes_to_the_same_result(tmp_path):
    wanted, clean = script(tmp_path)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    for moment in (1, 2, 3, 4, 5, 6, 7, 8, 11, 15, 22, 30):
        folder = tmp_path / str(moment)
        folder.mkdir()
        child = context.Process(target=script, args=(folder, moment))
        child.start()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        recorded = len(list((folder / "checkpoint").glob("job-*")))
        arrived = len(list((folder / "checkpoint").glob("outcomes-*")))
        found, service = script(folder)
        assert found == wanted
        assert len(service.executions) == len(clean.executions) - recorded
        assert sum(kind == "fetch" for kind, _ in service.events) == len(clean.executions) - arrived


@pytest.mark.parametrize("options", [{"seed": None}, {"pec": True, "pec_twirls": 4}])
def test_finished_work_is_read_back(tmp_path, options):
    recorder = Recorder(StimSampler(readout_noise(cx=0.02)))
    first = estimate(recorder, ghz(2), "XX", precision=0.05, checkpoint=tmp_path, **options)
    recorder.jobs.clear()
    resuming._FINISHED.clear()  # as in a new process
    again = estimate(recorder, ghz(2), "XX", precision=0.05, checkpoint=tmp_path, **options)
    assert not recorder.jobs
    assert (again.data.evs, again.metadata) == (first.data.evs, first.metadata)


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint", tmp_path / "checkpoint")
    recorder = Recorder(StimSampler(readout_noise()))
    options = fixed(40, 8, seed=None, checkpoint=folder)
    result = estimate(recorder, ghz(2), {"XX": 1, "IZ": 0.5}, **options)
    assert not recorder.jobs
    assert result.data.evs == pytest.approx(0.9367074465)


def test_other_work_is_never_mixed_in(tmp_path):
    options = fixed(100, 10, checkpoint=tmp_path, calibration=False)
    assert estimate(StimSampler(), ghz(2), "XX", **options).data.evs == 1
    other = ghz(2)
    other.z(0)
    assert estimate(StimSampler(), other, "XX", **options).data.evs == -1
    assert estimate(StimSampler(), ghz(2), "YY", **options).data.evs == -1
    assert estimate(StimSampler(readout_noise()), ghz(2), "XX", **options).data.evs < 0.95
    for error, sign in ((0, 1), (1, 0)):
        aer = SamplerV2(options={"run_options": {"noise_model": readout_noise(0, cx=error)}})
        assert_within(estimate(aer, ghz(2), "ZZ", **options), sign, 0.04)


class Device(BaseSamplerV2):
    """A sampler that names no backend."""

    def __init__(self, flip):
        self.flip, self.jobs = flip, []

    def run(self, pubs, *, shots=None):
        model = NoiseModel()
        model.add_all_qubit_readout_error([[1 - self.flip, self.flip], [self.flip, 1 - self.flip]])
        self.jobs.append(pubs)
        return StimSampler(model, seed=len(self.jobs)).run(pubs, shots=shots)


@pytest.mark.parametrize("seed", [None, 1])
def test_repeats_within_a_script_are_measured_each_and_resume_in_order(tmp_path, seed):
    def script(device):
        options = fixed(100, 50, checkpoint=tmp_path, seed=seed)
        return [float(estimate(device, ghz(2), "ZZ", **options).data.evs) for _ in range(3)]

    first, again = script(Device(0.05)), Device(0.05)
    assert len(set(first)) == 3
    resuming._FINISHED.clear()
    assert script(again) == first
    assert not again.jobs


def test_one_devices_data_is_not_anothers(tmp_path):
    options = fixed(100, 50, checkpoint=tmp_path, calibration=False)
    for flip in (0.01, 0.1):
        resuming._FINISHED.clear()
        assert_within(estimate(Device(flip), ghz(2), "ZZ", **options), (1 - 2 * flip) ** 2, 0.02)
    fake = FakeManilaV2()
    assert estimate(fake, ghz(2), "ZZ", **options).data.evs > 0.8
    fake.target["measure"][0,].error = 0.3
    assert estimate(fake, ghz(2), "ZZ", **options).data.evs < 0.5


def test_a_loop_that_failed_resumes_in_the_same_process(tmp_path):
    def script(device):
        estimator = RobustShadowEstimator(device, fixed(100, 5, checkpoint=tmp_path))
        return [estimator.run([(ghz(2), label)]).result() for label in ("XX", "YY", "ZZ")]

    service = Service(FakeManilaV2(), tmp_path / "service")
    service.failing.add(2)
    with pytest.raises(ShadowJobError):
        script(service.device)
    script(service.device)
    assert len(service.executions) == 4


def test_a_damaged_entry_is_measured_again(tmp_path):
    options = fixed(100, 10, checkpoint=tmp_path)
    first = estimate(StimSampler(), ghz(2), "ZI", **options)
    (entry,) = tmp_path.glob("outcomes-*")
    entry.write_bytes(entry.read_bytes()[:100])
    assert estimate(StimSampler(), ghz(2), "ZI", **options).data.evs == first.data.evs


def test_a_folder_in_use_is_refused(tmp_path):
    recorder = Recorder(StimSampler())
    with Checkpoint(tmp_path).locked(), pytest.raises(RuntimeError, match="in use by another run"):
        estimate(recorder, ghz(2), "XX", checkpoint=tmp_path)
    assert not recorder.jobs


@pytest.mark.parametrize("progress", [True, "auto"])
def test_progress_shows_when_asked_and_not_in_a_pipe(capsys, progress):
    estimate(None, ghz(2), "XX", **fixed(100, 10, calibration=False, progress=progress))
    assert ("1,000 of 1,000 shots" in capsys.readouterr().err) == (progress is True)


def test_runtime_is_imported_only_when_used():
    code = (
        "import sys, qiskit, qiskit_robust_shadows as q\n"
        "q.RobustShadowEstimator().run([(qiskit.QuantumCircuit(1), 'Z')]).result()\n"
        "assert not {'qiskit_ibm_runtime', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
