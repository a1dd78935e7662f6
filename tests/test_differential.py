import pytest
from differential.programs import ACCEPTED, NEAR_LINEAR_SEEDS, Program

HARD_SEEDS = [182, 1100, 1597]  # Slow Lanczos, a few bad rows, and a rough kernel at precise rows.


@pytest.mark.parametrize("seed", [*range(29), *HARD_SEEDS, *range(NEAR_LINEAR_SEEDS, NEAR_LINEAR_SEEDS + 8)])
def test_a_random_program_is_right_or_warned_of_or_refused(seed):
    program = Program(seed)
    outcome, detail = program.run()
    assert outcome in ACCEPTED, f"{detail}\n{program}"
