"""The penalty weights: the most that a plan pays to keep a constraint. They set the priorities.

They are in objective per Gy, for squared terms of total weight 1.
"""

# They rise in steps. A jump would throw the solver far from its warm start, and would choose the voxels of a
# dose-volume goal on a dose far from the answer.
FIRST_PENALTY = 1.5
PENALTY_STEP = 3.3
# Beyond this weight, a Gy more for a soft goal would spoil the targets' doses within what the hard goals allow.
SOFT_GOAL_PENALTY = FIRST_PENALTY * PENALTY_STEP**2
# Against a coverage goal that binds, more weight only deepens the cold spots in the share that the goal lets off.
LIMIT_PENALTY = FIRST_PENALTY * PENALTY_STEP**3
GOAL_PENALTY = FIRST_PENALTY * PENALTY_STEP**6
UNOPPOSED_PENALTY = FIRST_PENALTY * PENALTY_STEP**9
_RANK_FADE = 0.8


def soft_goal_penalty(rank: int) -> float:
    """Beside a limit, which comes first. The later soft goals give way before the earlier ones."""
    return FIRST_PENALTY * PENALTY_STEP * _RANK_FADE**rank
