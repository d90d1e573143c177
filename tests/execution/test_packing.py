import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qiskit_robust_shadows.circuits.experiment import Size
from qiskit_robust_shadows.execution.packing import MAX_PAYLOAD, pack

SIZES = st.builds(Size, st.integers(1, 40), st.integers(1, 60), st.integers(1, MAX_PAYLOAD))


@given(st.lists(SIZES, max_size=5), st.integers(1, 500), st.integers(1, 50))
def test_every_shot_is_packed_once_within_the_limits(sizes, job_shots, row_shots):
    counts = [np.zeros(size[:2], int) for size in sizes]
    for job in pack(sizes, job_shots, row_shots):
        assert job.shots <= row_shots
        assert 0 < job.shots * sum(piece.num_rows for piece in job.pieces) <= job_shots
        assert sum(p.num_rows * sizes[p.experiment].payload for p in job.pieces) <= MAX_PAYLOAD
        for piece in job.pieces:
            counts[piece.experiment][
                piece.rows, piece.first_shot : piece.first_shot + job.shots
            ] += 1
    assert all((count == 1).all() for count in counts)
