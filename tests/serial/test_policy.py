"""The stopping and restart policy, on made-up residual norms."""

import math
import subprocess
import sys

import numpy as np
import pytest

from parcg.solvers.control.policy import Check, Pause, Policy


def unmet(true_norm, recurrence_norm=None, **facts):
    return Check(False, true_norm, true_norm, recurrence_norm or true_norm, **facts)


def started(tolerance=1e-8, limit=10_000, singular=False):
    policy = Policy(tolerance, limit, floor=1e-13 * singular)
    policy.begin_cycle(unmet(1.0), refining=False)
    return policy


def run(policy, norms):
    history = np.array([1.0] * (policy.iteration + 1) + list(norms))
    pauses = (policy.after_steps(history[: k + 2]) for k in range(policy.iteration, len(history) - 1))
    return next(filter(None, pauses), None)


def test_it_needs_neither_mpi_nor_numba():
    code = "import sys, parcg.solvers.control.policy; sys.exit(bool({'mpi4py', 'numba'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("settings", "pause", "iteration"),
    [
        ({"tolerance": 2.0**-20}, Pause.TARGET, 20),
        ({"limit": 7}, Pause.LIMIT, 7),
        ({"tolerance": 1e-30}, Pause.TARGET, 50),
        ({"tolerance": 1e-30, "singular": True}, Pause.TARGET, 44),
        ({"tolerance": 0, "limit": 300}, Pause.LIMIT, 300),
    ],
)
def test_a_residual_that_halves_is_checked_when_it_matters(settings, pause, iteration):
    policy = started(**settings)
    assert (run(policy, (2.0**-k for k in range(1, 400))), policy.iteration) == (pause, iteration)


@pytest.mark.parametrize("norm", [math.nan, math.inf])
def test_a_norm_that_is_not_finite_is_checked_at_once(norm):
    policy = started()
    assert run(policy, [norm]) is Pause.TARGET
    assert policy.decide(Pause.TARGET, unmet(norm)) == "non_finite"


@pytest.mark.parametrize(("level", "iteration"), [(1e-2, 512), (1e-7, 64)])
def test_a_plateau_is_checked_sooner_the_deeper_it_lies(level, iteration):
    policy = started()
    assert (run(policy, [level] * 1000), policy.iteration) == (Pause.PLATEAU, iteration)
    assert policy.decide(Pause.PLATEAU, unmet(level)) == "continue"
    assert policy.decide(Pause.PLATEAU, unmet(3 * level, level)) == "restart"


@pytest.mark.parametrize("pause", Pause)
def test_only_a_check_that_is_met_converges(pause):
    assert started().decide(pause, Check(True, 1e-9, 1e-9, 1.0)) == "converged"
    assert started().decide(pause, unmet(1e-7, 1e-20)) != "converged"


def test_a_near_miss_goes_on_to_a_lower_target():
    policy = started()
    assert policy.decide(Pause.TARGET, unmet(1.2e-8, 0.9e-8)) == "continue"
    assert 0.6e-8 < policy.target_norm < 0.75e-8


@pytest.mark.parametrize(("gain", "decision"), [(0.95, "stagnated"), (0.5, "restart")])
def test_three_cycles_without_gain_stagnate(gain, decision):
    policy, decisions = started(1e-18), []
    for cycle in range(4):
        run(policy, [1e-20])
        decisions.append(policy.decide(Pause.TARGET, check := unmet(1e-12 * gain**cycle, 1e-20)))
        policy.begin_cycle(check, refining=True)
    assert decisions == ["restart"] * 3 + [decision]


def test_a_breakdown_restarts_unless_the_system_is_at_fault_or_no_step_was_made():
    policy = started()
    assert policy.decide(Pause.BREAKDOWN, unmet(1.0)) == "stagnated"
    run(policy, [0.5])
    assert policy.decide(Pause.BREAKDOWN, unmet(0.5)) == "restart"
    assert policy.decide(Pause.BREAKDOWN, unmet(0.5, fault="indefinite_matrix")) == "indefinite_matrix"


@pytest.mark.parametrize(("level", "decision"), [(1e-7, "continue"), (5e-15, "restart")])
def test_a_plateau_at_the_rounding_level_is_left_even_if_the_residuals_agree(level, decision):
    policy = started(tolerance=2e-15)
    assert run(policy, [level] * 100) is Pause.PLATEAU
    assert policy.decide(Pause.PLATEAU, unmet(level, lowest_norm=level)) == decision
