"""A linear solve as a `Snapshot`, and back. Stored checkpoints hold these keys, so they never change."""

import math

from parcg.solvers.control.driver import Driver
from parcg.solvers.control.supervision import Snapshot
from parcg.solvers.probes import energy, scrambled

_POLICY_KEYS = {
    "tolerance": "goal", "iteration": "iteration", "cycle_start": "restarted_at", "cycle_norm": "first",
    "target_norm": "aim", "stalls": "strikes", "best_defect": "best_merit", "best_iteration": "best_iteration",
}  # fmt: skip
_SAME = 1e-6  # allows for another processor's rounding in a single-precision preconditioner


def take_snapshot(driver: Driver) -> Snapshot:
    """Collective."""
    method, history, numbering = driver.method, driver.history, driver.setup.backend.numbering
    state, vectors = method.state(driver.column)
    vectors = {f"method_{name}": vector for name, vector in vectors.items()} | {"x": driver.current()}
    vectors |= {name: x for name, x in (("base", driver.base), ("best", driver.best)) if x is not None}
    progress = {key: getattr(driver.policy, name) for name, key in _POLICY_KEYS.items()}
    progress |= {"scale": driver.scale, "watch_scaled": driver.has_met_target, "start_energy": history.start_energy}
    progress |= {"lowest": driver.policy.lowest_norm(history.norms), "next_look": 0}  # nothing reads these
    scalars = {
        "method": driver.setup.method.name, "setting": _setting(driver), "state": state, "progress": progress,
        "probe": _probe(driver), "notes": driver.notes, "spectrum_start": history.spectrum_start,
        "reviewer": driver.setup.reviewer.state() if driver.setup.reviewer else {},
    }  # fmt: skip
    vectors = {name: numbering.to_user(vector) for name, vector in vectors.items()}
    return Snapshot(driver.policy.iteration, scalars, history.series(), vectors)


def resume_from(snapshot: Snapshot, driver: Driver) -> None:
    """In place of the driver's `begin`. The method goes on where it was if it can, or else restarts. Collective."""
    saved, progress, history = snapshot.scalars, snapshot.scalars["progress"], driver.history
    vectors = {name: driver.setup.backend.numbering.to_working(vector) for name, vector in snapshot.vectors.items()}
    for name, key in _POLICY_KEYS.items():
        setattr(driver.policy, name, progress[key])
    history.restore(snapshot.series)
    history.start_energy, history.spectrum_start = progress["start_energy"], saved.get("spectrum_start", 0)
    driver.scale, driver.notes = progress["scale"], list(saved.get("notes", ()))
    driver.base, driver.best, x = vectors.get("base"), vectors.get("best"), vectors.pop("x").copy()
    if driver.policy.tolerance == driver.judge.tolerance:
        driver.has_met_target = progress["watch_scaled"]
    else:
        driver.policy.tolerance, driver.policy.target_norm = driver.judge.tolerance, driver.judge.hidden_target

    method_name, preconditioner_name, _, *layout = saved["setting"]
    if [method_name, preconditioner_name, "", *layout] == _setting(driver):
        own = {name.removeprefix("method_"): vector for name, vector in vectors.items()}
        driver.method.restore(saved["state"], own, driver.column)
        if math.isclose(_probe(driver), saved["probe"], rel_tol=_SAME) if "probe" in saved else _explains_gamma(driver):
            return driver.plan_review()
    driver.start_from(driver.judge.measure(x))


def _setting(driver: Driver) -> list[object]:
    """What the method's vectors depend on besides A, b and M's numbers. Nothing reads the third entry."""
    M, nullspace = driver.method.M, driver.setup.nullspace
    partition = M.ownership.starts.tolist() if M.depends_on_partition else None
    return [driver.method.name, M.name, "", partition, 0 if nullspace is None else nullspace.basis.shape[1]]


def _probe(driver: Driver) -> float:
    """z·Mz for a fixed z: another preconditioner gives another number."""
    return energy(driver.method.M, scrambled(driver.setup.backend.numbering, 0))


def _explains_gamma(driver: Driver) -> bool:
    """For a checkpoint without a probe: whether today's M gives the r·Mr that was saved."""
    M, gamma = driver.method.M, driver.method.scalars[driver.column]["gamma"]
    return M.is_cheap or math.isclose(energy(M, driver.method.residual(driver.column)), gamma, rel_tol=100 * _SAME)
