"""parcg inside PETSc programs, beside PETSc's own cg."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import parcg
from parcg.linalg.matrix import petsc_rows
from parcg.parallel.team import Team
from parcg.reference.availability import petsc_problem
from support import everywhere, laplacian, tridiagonal, uneven_range, with_fixed_rows, with_random_values

MATRIX = with_random_values(laplacian(12, 13))
DRIFTED = sparse.csr_array(MATRIX + sparse.diags_array(30.0 * (np.arange(156) % 3) * np.arange(156) / 156))
B = np.cos(np.arange(156))
OURS, THEIRS = "-ksp_type python -ksp_python_type parcg.PetscKSP", "-ksp_type cg -ksp_norm_type unpreconditioned"
OUR_PC, AMG = "-pc_type python -pc_python_type parcg.PetscPC", "-ksp_parcg_preconditioner amg"
GRID = laplacian(40, 41)


@pytest.fixture
def PETSc(comm):
    if problem := petsc_problem(Team.of(comm)):
        pytest.skip(problem)
    from petsc4py import PETSc

    yield PETSc
    for name in (database := PETSc.Options()).getAll():
        del database[name]


@pytest.fixture
def assemble(PETSc, comm):
    def mat(whole):
        rows, columns = (uneven_range(size, comm) for size in whole.shape)
        own = sparse.csr_array(whole)[rows.start : rows.stop].sorted_indices()
        sizes = (len(rows), whole.shape[0]), (len(columns), whole.shape[1])
        csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)

    return mat


@pytest.fixture
def configure(PETSc):
    """Gives a KSP, SNES or TS the options, under a prefix of its own: inner solvers read theirs only later."""
    made = []

    def set_options(solver, options):
        solver.setOptionsPrefix(prefix := f"test{len(made)}_")
        PETSc.Options().insertString(re.sub(r"(?<!\S)-(?=[a-z])", f"-{prefix}", options))
        solver.setFromOptions()
        made.append(solver)
        return solver

    yield set_options
    for solver in made:
        solver.destroy()


@pytest.fixture
def program(PETSc, assemble, configure, comm):
    """Makes a system, and a KSP for it from options. A matrix is a Mat, or a SciPy array that every rank has."""

    def make(options, matrix=MATRIX, source=None):
        matrix, ksp = assemble(matrix) if sparse.issparse(matrix) else matrix, PETSc.KSP().create(comm)
        x, b = matrix.createVecs()
        b.setArray(np.cos(np.arange(*b.getOwnershipRange())))
        ksp.setOperators(matrix, source)
        configure(ksp, options)

        def solve():
            ksp.solve(b, x)
            return everywhere(x.getArray(), comm)

        def residual():
            return (matrix * x - b).norm() / b.norm()

        return SimpleNamespace(ksp=ksp, matrix=matrix, b=b, x=x, solve=solve, residual=residual, assemble=assemble)

    return make


class Shell:
    def __init__(self, inner):
        self.inner, self.products = inner, 0

    def mult(self, mat, x, y):
        self.products += 1
        self.inner.mult(x, y)


@pytest.fixture
def shell(PETSc, assemble, comm):
    def make(whole):
        inner = assemble(whole)
        return PETSc.Mat().createPython(inner.getSizes(), Shell(inner), comm).setUp()

    return make


@pytest.mark.parametrize("extra", ["", "-pc_type jacobi", "-ksp_parcg_preconditioner amg"])
def test_a_petsc_program_switches_by_an_option(program, extra):
    ours, exact = program(f"{OURS} -ksp_rtol 1e-11 {extra}"), spsolve(MATRIX.tocsc(), B)
    np.testing.assert_allclose(ours.solve(), exact, atol=1e-9)
    np.testing.assert_array_equal(ours.ksp.buildSolution(ours.x.duplicate()).getArray(), ours.x.getArray())
    assert ours.ksp.getConvergedReason() == 2

    ours.matrix.scale(2.0)
    np.testing.assert_allclose(ours.solve(), exact / 2, atol=1e-9)

    ours.ksp.setTolerances(atol=1e-3)
    ours.solve()
    assert ours.ksp.getConvergedReason() == 3
    ours.ksp.setTolerances(max_it=0)
    ours.solve()
    assert ours.ksp.getConvergedReason() == -3


@pytest.mark.parametrize("extra", ["-pc_type jacobi", "-pc_type sor -ksp_initial_guess_nonzero"])
def test_monitors_see_what_they_see_with_cg(program, comm, extra):
    def watch(kind):
        run, seen = program(f"{kind} -ksp_rtol 1e-3 {extra}"), []

        def monitor(ksp, iteration, norm):
            vectors = ksp.getSolution(), ksp.buildSolution(run.x.duplicate()), ksp.buildResidual(run.x.duplicate())
            numbers = [
                iteration,
                ksp.getIterationNumber(),
                norm,
                iteration and ksp.getResidualNorm(),
            ]  # cg sets it late
            seen.append(np.concatenate([numbers, *(everywhere(v.getArray(readonly=True), comm) for v in vectors)]))

        run.x.set(0.1)
        run.ksp.setMonitor(monitor)
        run.ksp.setConvergenceHistory()
        run.solve()
        return seen, run.ksp.getConvergenceHistory()

    for ours, theirs in zip(watch(OURS), watch(THEIRS), strict=True):
        assert len(theirs) > 5
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)


def take_values(run, whole):
    run.assemble(whole).copy(run.matrix, structure=True)


def test_a_reused_petsc_preconditioner_takes_cgs_steps(program):
    def iterations(kind, extra):
        run = program(f"{kind} -ksp_rtol 1e-4 -pc_type jacobi {extra}")
        run.solve()
        take_values(run, DRIFTED)
        assert np.linalg.norm(B - DRIFTED @ run.solve()) <= 1e-4 * np.linalg.norm(B)
        return run.ksp.getIterationNumber()

    fresh, reused = (iterations(THEIRS, extra) for extra in ("", "-ksp_reuse_preconditioner"))
    assert reused > 2 * fresh
    assert iterations(OURS, "") == pytest.approx(fresh, abs=1)
    assert iterations(OURS, "-ksp_reuse_preconditioner") == pytest.approx(reused, abs=2)


def test_only_what_a_change_calls_for_is_redone(program, monkeypatch):
    def spy(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: (original(*a, **k), calls.append(name))[0])

    def calls_to_solve(whole):
        calls.clear()
        np.testing.assert_allclose(run.solve(), spsolve(whole.tocsc(), B), atol=1e-8)
        return calls

    run, calls = program(f"{OURS} -ksp_rtol 1e-11 -ksp_parcg_preconditioner amg -ksp_reuse_preconditioner"), []
    for owner, name in ((parcg.Matrix, "update"), (parcg.Solver, "__init__"), (parcg.Solver, "refresh")):
        spy(owner, name)
    assert calls_to_solve(MATRIX) == ["__init__"]
    assert calls_to_solve(MATRIX) == []
    take_values(run, DRIFTED)
    assert calls_to_solve(DRIFTED) == ["update"]
    run.ksp.getPC().setReusePreconditioner(False)
    assert calls_to_solve(DRIFTED) == ["refresh"]
    run.ksp.setOperators(run.assemble(MATRIX))
    assert calls_to_solve(MATRIX) == ["update", "refresh"]
    run.ksp.setOperators(run.assemble(other_pattern := with_random_values(laplacian(13, 12))))
    assert calls_to_solve(other_pattern) == ["__init__"]


@pytest.mark.parametrize("extra", ["-pc_type jacobi", AMG])
def test_changes_that_petscs_state_counter_misses_are_followed(program, assemble, PETSc, comm, extra):
    plain = program(f"{OURS} -ksp_rtol 1e-10 {extra}")
    plain.solve()
    plain.matrix.axpy(1.0, assemble(DRIFTED), PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    np.testing.assert_allclose(plain.solve(), spsolve((MATRIX + DRIFTED).tocsc(), B), atol=1e-8)

    blocks = assemble(MATRIX), assemble(MATRIX)
    nested = program(f"{OURS} -ksp_rtol 1e-10 {extra}", PETSc.Mat().createNest([[blocks[0], None], [None, blocks[1]]]))
    nested.solve()
    assemble(DRIFTED).copy(blocks[1], structure=True)
    nested.solve()
    assert nested.ksp.getConvergedReason() == 2 and nested.residual() <= 1e-10


def test_a_change_that_even_the_probe_misses_is_caught_by_the_mats_own_residual(program, monkeypatch):
    monkeypatch.setattr("parcg.reference.mats.MatFollower._probed", lambda self, mat: np.zeros(1))
    run = program(f"{OURS} -ksp_rtol 1e-10 -pc_type jacobi")
    run.solve()
    state = run.matrix.stateGet()
    take_values(run, DRIFTED)
    run.matrix.stateSet(state)
    np.testing.assert_allclose(run.solve(), spsolve(DRIFTED.tocsc(), B), atol=1e-8)


def test_a_copy_that_is_not_the_mat_never_ends_as_converged(program, monkeypatch):
    monkeypatch.setattr("parcg.reference.mats.petsc_rows", lambda mat: 1.001 * petsc_rows(mat))
    run = program(f"{OURS} -ksp_rtol 1e-8 -pc_type jacobi")
    run.solve()
    assert run.ksp.getConvergedReason() == -5
    assert run.ksp.getResidualNorm() == pytest.approx(run.residual() * run.b.norm())


def test_without_monitors_no_python_runs_in_a_step_and_the_history_is_still_cgs(program, monkeypatch):
    monkeypatch.setattr("parcg.solvers.result.State.__init__", None)
    ours, theirs = (program(f"{kind} -pc_type jacobi -ksp_rtol 1e-3") for kind in (OURS, THEIRS))
    for run in (ours, theirs):
        run.ksp.setConvergenceHistory()
        run.solve()
    np.testing.assert_allclose(ours.ksp.getConvergenceHistory(), theirs.ksp.getConvergenceHistory(), rtol=1e-8)


@pytest.mark.parametrize("kind", ["baij", "sbaij", "dense"])
def test_other_assembled_formats_are_copied(program, assemble, PETSc, kind):
    (matrix := assemble(MATRIX)).setOption(PETSc.Mat.Option.SYMMETRIC, True)
    run = program(f"{OURS} {AMG} -ksp_rtol 1e-11", matrix.convert(kind, PETSc.Mat()))
    np.testing.assert_allclose(run.solve(), spsolve(MATRIX.tocsc(), B), atol=1e-9)


def test_a_nest_with_a_python_block_is_applied_as_it_is(program, assemble, shell, PETSc):
    block = shell(DRIFTED)
    run = program(f"{OURS} -pc_type none", PETSc.Mat().createNest([[assemble(MATRIX), None], [None, block]]))
    run.solve()
    assert run.ksp.getConvergedReason() == 2 and block.getPythonContext().products <= run.ksp.its + 8
    assert run.residual() <= 1e-5


@pytest.mark.parametrize("name", ["amg", "auto"])
def test_our_preconditioners_are_built_from_the_second_matrix(program, assemble, shell, name):
    whole = GRID
    for matrix in (shell(whole), assemble(whole + 1e-3 * sparse.eye_array(whole.shape[0]))):
        run = program(f"{OURS} -ksp_parcg_preconditioner {name}", matrix, assemble(whole))
        run.solve()
        assert run.residual() <= 1e-5 and run.ksp.its < 16
    run = program(f"{OURS} {AMG}", assemble(whole), assemble(sparse.eye_array(whole.shape[0])))
    run.solve()
    assert run.residual() <= 1e-5 and run.ksp.its > 25


def test_amg_with_no_entries_to_build_from_is_a_clear_error(program, shell, PETSc):
    with pytest.raises((parcg.InputError, PETSc.Error)) as caught:
        program(f"{OURS} {AMG}", shell(MATRIX)).solve()
    assert "assembled second matrix" in f"{caught.value} {caught.value.__cause__}"
    with pytest.warns(UserWarning, match="no preconditioner"):
        program(f"{OURS} -ksp_parcg_preconditioner auto", shell(MATRIX)).solve()


@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
@pytest.mark.parametrize(
    "pressure", ["-pc_fieldsplit_schur_precondition selfp -fieldsplit_1_pc_type jacobi", "-fieldsplit_1_pc_type none"]
)
def test_a_schur_complement_takes_cgs_inner_solves(program, assemble, PETSc, pressure, rtol):
    def solved(kind):
        rng = np.random.default_rng(0)
        coupling = sparse.eye_array(100, 156) + sparse.csr_array(0.2 * (rng.random((100, 156)) < 0.02))
        nest = PETSc.Mat().createNest([[assemble(MATRIX), assemble(coupling.T)], [assemble(coupling), None]])
        options = "-ksp_type fgmres -ksp_rtol 1e-8 -pc_type fieldsplit -pc_fieldsplit_type schur"
        inner = f" {kind} -ksp_rtol {rtol}".replace(" -", " -fieldsplit_1_")
        run = program(f"{options} -fieldsplit_0_ksp_type cg -fieldsplit_0_pc_type jacobi {inner} {pressure}", nest)
        run.ksp.setUp()
        first, second = run.ksp.getPC().getFieldSplitSubKSP()
        first.setMonitor(lambda ksp, iteration, norm: starts.append(iteration == 0))
        starts = []
        run.solve()
        assert run.ksp.getConvergedReason() > 0 and second.getConvergedReason() == 2 and run.residual() < 1e-6
        return sum(starts)

    assert solved(OURS) <= 1.3 * solved(THEIRS)


@pytest.fixture
def newton(PETSc, assemble, configure, comm):
    """Solves MATRIX u + u³ = 20 B, from zero."""

    def solve(options):
        linear, jacobian, snes = assemble(MATRIX), assemble(MATRIX), PETSc.SNES().create(comm)
        u, load = linear.createVecs()
        load.setArray(20 * B[slice(*load.getOwnershipRange())])

        def function(snes, u, f):
            linear.mult(u, f)
            f.array[:] += u.array_r**3 - load.array_r

        def derivative(snes, u, J, P):
            linear.copy(P, structure=True)
            P.setDiagonal(3 * u * u, addv=True)
            J.assemble()

        snes.setFunction(function, load.duplicate())
        snes.setJacobian(derivative, jacobian)
        configure(snes, f"-snes_rtol 1e-9 -snes_stol 0 {options}").solve(None, u)
        whole = everywhere(u.array_r, comm)
        assert snes.getConvergedReason() > 0
        assert np.linalg.norm(MATRIX @ whole + whole**3 - 20 * B) < 1e-8 * np.linalg.norm(20 * B)
        return snes

    return solve


@pytest.mark.parametrize(
    "options",
    [
        "",
        "-snes_mf_operator",
        "-snes_mf_operator -ksp_rtol 1e-10",
        "-snes_type newtontr",
        "-snes_ksp_ew",
        "-snes_lag_preconditioner 3",
    ],
)
def test_newtons_method_takes_the_steps_that_it_takes_with_cg(newton, options):
    theirs = newton(f"{THEIRS} -pc_type jacobi {options}")
    ours = newton(f"{OURS} -pc_type jacobi {options}")
    assert ours.its == pytest.approx(theirs.its, abs=1)
    assert ours.getFunctionEvaluations() <= 1.5 * theirs.getFunctionEvaluations()
    assert newton(f"{OURS} {AMG} {options}").its <= theirs.its + 3


@pytest.mark.parametrize("extra", ["-pc_type jacobi", "-pc_type sor", AMG])
def test_numerical_failures_are_reasons_and_the_next_solve_works(program, comm, extra):
    run, last = program(f"{OURS} {extra}"), sparse.coo_array(([1.0], ([155], [155])), shape=MATRIX.shape)
    for faulty, reason in [(MATRIX - 100 * last, -10), (MATRIX + np.nan * last, -9)] * 2:
        take_values(run, faulty)
        run.solve()
        assert run.ksp.getConvergedReason() == reason and run.ksp.getResidualNorm() > 1e-4 * run.b.norm()
        take_values(run, MATRIX)
        run.solve()
        assert run.ksp.getConvergedReason() == 2 and run.residual() <= 1e-5
    if comm.rank == comm.size - 1:
        run.b[155] = np.nan
    run.b.assemble()
    run.solve()
    assert run.ksp.getConvergedReason() == -9


@pytest.mark.parametrize("outer", [OURS, "-ksp_type gmres"])
def test_a_second_matrix_that_is_refused_fails_the_pc_until_it_is_mended(program, assemble, outer):
    source = assemble(MATRIX - sparse.diags_array(100.0 * (np.arange(156) == 7)))
    run = program(f"{outer} {OUR_PC}", MATRIX, source)
    run.solve()
    assert run.ksp.getConvergedReason() == -11
    assemble(MATRIX).copy(source, structure=True)
    run.solve()
    assert run.ksp.getConvergedReason() == 2


def test_null_spaces_may_be_constant_or_empty(program, PETSc, comm):
    run = program(f"{OURS} {AMG} -ksp_rtol 1e-11")
    run.matrix.setNullSpace(PETSc.NullSpace().create(comm=comm))
    np.testing.assert_allclose(run.solve(), spsolve(MATRIX.tocsc(), B), atol=1e-9)
    for options in (f"{OURS} {AMG}", f"-ksp_type minres {OUR_PC}"):
        run = program(f"{options} -ksp_rtol 1e-9", GRID - sparse.diags_array(GRID.sum(axis=1)))
        run.matrix.setNullSpace(constant := PETSc.NullSpace().create(constant=True, comm=comm))
        constant.remove(run.b)
        assert abs(run.solve().mean()) < 1e-10 and run.residual() < 1e-7 and run.ksp.its < 25


@pytest.mark.parametrize("pc", ["none", "jacobi", "python -pc_python_type parcg.PetscPC"])
def test_a_negative_definite_shell_is_solved(program, assemble, shell, pc):
    for source in (MATRIX, -MATRIX):
        run = program(f"{OURS} -pc_type {pc} -ksp_rtol 1e-11", shell(-MATRIX), assemble(source))
        np.testing.assert_allclose(run.solve(), -spsolve(MATRIX.tocsc(), B), atol=1e-9)


@pytest.mark.parametrize("extra", ["-pc_type jacobi", AMG])
def test_a_slightly_asymmetric_matrix_is_solved_as_cg_solves_it(program, extra):
    run = program(f"{OURS} {extra} -ksp_rtol 1e-8", MATRIX + 1e-6 * sparse.triu(MATRIX, 1))
    run.solve()
    assert run.ksp.getConvergedReason() == 2 and run.residual() <= 1e-8
    take_values(run, MATRIX + 0.9 * (sparse.triu(MATRIX, 1) - sparse.tril(MATRIX, -1)))
    run.solve()
    assert run.ksp.getConvergedReason() == -7


def test_the_programs_own_test_decides(program):
    def ended(kind, reason):
        run, asked = program(f"{kind} -pc_type jacobi -ksp_rtol 0.5"), []

        def test(ksp, iteration, norm):
            asked.append([iteration, norm, ksp.buildSolution(run.x.duplicate()).norm()])
            return reason if iteration == 9 else 0

        run.ksp.setConvergenceTest(test)
        return np.concatenate([run.solve(), np.ravel(asked), [run.ksp.its, run.ksp.getConvergedReason()]])

    for reason in (2, 4, -4):
        np.testing.assert_allclose(ended(OURS, reason), ended(THEIRS, reason), atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        "-ksp_norm_type preconditioned",
        "-ksp_norm_type natural",
        "-ksp_norm_type none -ksp_convergence_test skip -ksp_max_it 4",
        "-ksp_converged_maxits -ksp_max_it 4",
        "-ksp_max_it 4",
        "-ksp_initial_guess_nonzero -ksp_converged_use_initial_residual_norm",
        "-ksp_rtol 0.5 -ksp_check_norm_iteration 8",
        "-ksp_rtol 0.5 -ksp_min_it 8",
        "-ksp_divtol 1.01 -ksp_initial_guess_nonzero",
        "-ksp_knoll",
        "-ksp_diagonal_scale -ksp_diagonal_scale_fix",
        "-ksp_cg_single_reduction",
        "-pc_jacobi_type rowmax -pc_jacobi_abs",
    ],
)
def test_options_do_what_they_do_with_cg(program, options):
    def ended(kind):
        run = program(f"{kind} -pc_type jacobi -ksp_rtol 1e-3 {options}", DRIFTED)
        run.x.set(3.0)
        return np.append(run.solve(), [run.ksp.its, run.ksp.getConvergedReason()])

    np.testing.assert_allclose(ended(OURS), ended(THEIRS), atol=1e-9)


def test_a_monitor_may_lower_the_iteration_limit(program):
    def ended(kind):
        run = program(f"{kind} -pc_type jacobi")
        run.ksp.setMonitor(lambda ksp, iteration, norm: iteration == 2 and ksp.setTolerances(max_it=4))
        return np.append(run.solve(), [run.ksp.its, run.ksp.getConvergedReason()])

    np.testing.assert_allclose(ended(OURS), ended(THEIRS), atol=1e-9)


def test_negative_curvature_on_request_gives_cgs_last_iterate(program, PETSc):
    if PETSc.Sys.getVersion() < (3, 19):
        pytest.skip("this PETSc has no -ksp_converged_neg_curve")
    shifted = GRID - 0.1 * sparse.eye_array(GRID.shape[0])
    ours, theirs = (program(f"{kind} -pc_type jacobi -ksp_converged_neg_curve", shifted) for kind in (OURS, THEIRS))
    np.testing.assert_allclose(ours.solve(), theirs.solve(), atol=1e-7)
    assert ours.ksp.getConvergedReason() == theirs.ksp.getConvergedReason() == 5 and ours.x.norm() > 0


def test_a_time_stepper_retries_a_step_that_is_too_long(PETSc, assemble, configure, comm):
    """For u' = G u, the matrix I/dt - G of an implicit step is definite only where dt is short enough."""
    growth = 9 * sparse.eye_array(1640) - GRID
    G, J, ts = assemble(growth), assemble(growth), PETSc.TS().create(comm)
    u, f = G.createVecs()

    def function(ts, time, u, rate, f):
        G.mult(u, f)
        f.aypx(-1.0, rate)

    def derivative(ts, time, u, rate, shift, J, P):
        assemble(shift * sparse.eye_array(1640) - growth).copy(P, structure=True)

    ts.setIFunction(function, f)
    ts.setIJacobian(derivative, J)
    u.set(1.0)
    options = "-ts_type beuler -ts_max_steps 1 -ts_max_snes_failures 5 -ts_exact_final_time stepover"
    ts.setTimeStep(0.16)
    configure(ts, f"{options} -ts_adapt_type basic -ts_atol 1e9 {OURS} {AMG} -ksp_rtol 1e-11").solve(u)
    assert ts.getSNESFailures() == 1 and ts.getTime() == pytest.approx(0.04)
    exact = spsolve(sparse.csc_array(sparse.eye_array(1640) - 0.04 * growth), np.ones(1640))
    np.testing.assert_allclose(everywhere(u.array_r, comm), exact, rtol=1e-7)


def test_a_norm_that_needs_the_pc_shares_one_hierarchy_with_the_iteration(program, monkeypatch):
    built, original = [], parcg.Solver.__init__
    monkeypatch.setattr(
        parcg.Solver, "__init__", lambda self, *a, **k: (original(self, *a, **k), built.append(self))[0]
    )
    run = program(f"{OURS} {AMG} -ksp_norm_type preconditioned -ksp_rtol 1e-9", GRID)
    run.solve()
    assert run.ksp.its < 20 and run.residual() < 1e-7
    assert sum("preconditioner: amg" in str(solver) for solver in built) == 1


def test_a_request_for_eigenvalues_is_not_passed_over(program):
    with pytest.warns(UserWarning, match="no eigenvalues"):
        run = program(f"{OURS} -pc_type jacobi")
        run.ksp.setComputeEigenvalues(True)
        run.solve()


@pytest.mark.parametrize("method", ["cg", "gmres", "minres", "bcgs"])
def test_our_multigrid_is_the_pc_of_petscs_methods(program, method):
    run = program(f"-ksp_type {method} {OUR_PC} -ksp_rtol 1e-10", GRID)
    for _ in range(2):
        run.solve()
        assert run.ksp.its < 20 and run.residual() < 1e-8
        take_values(run, GRID + sparse.diags_array(np.linspace(0, 50, 1640) ** 2))


def test_the_pc_takes_a_name_and_the_symmetric_part_of_a_matrix_with_convection(program):
    ours, theirs = (program(f"-ksp_type cg {pc}") for pc in (f"{OUR_PC} -pc_parcg_type jacobi", "-pc_type jacobi"))
    np.testing.assert_allclose(ours.solve(), theirs.solve(), atol=1e-9)
    wind = sparse.diags_array([-0.02, 0.02], offsets=[-1, 1], shape=GRID.shape)
    run = program(f"-ksp_type gmres {OUR_PC} -ksp_rtol 1e-10", GRID + wind)
    run.solve()
    assert run.ksp.its < 25 and run.residual() < 1e-8


@pytest.mark.parametrize("options", [f"-ksp_type gmres {OUR_PC}", f"{OURS} {AMG}"])
@pytest.mark.parametrize("scale", [1e3, -1])
def test_the_symmetric_part_leaves_fixed_rows_fixed(program, scale, options):
    whole = with_fixed_rows(sparse.csr_array(scale * (GRID + 1e-6 * sparse.triu(GRID, 1))), np.arange(0, 1640, 40))
    run = program(f"{options} -ksp_rtol 1e-10", whole)
    run.b.array[np.arange(*run.b.getOwnershipRange()) % 40 == 0] = 0
    run.solve()
    assert run.ksp.getConvergedReason() == 2 and run.ksp.its < 25 and run.residual() < 1e-8


def test_without_a_norm_an_exact_solve_has_converged(program):
    run = program(f"{OURS} -pc_type jacobi -ksp_norm_type none", sparse.diags_array(1.0 + np.arange(156) % 2))
    run.solve()
    assert run.ksp.getConvergedReason() > 0 and run.residual() < 1e-15


def test_a_null_space_counts_only_while_it_is_one(program, PETSc, comm):
    run = program(f"{OURS} {AMG} -ksp_rtol 1e-9", GRID - sparse.diags_array(GRID.sum(axis=1)))
    run.matrix.setNullSpace(constant := PETSc.NullSpace().create(constant=True, comm=comm))
    constant.remove(run.b)
    for shift in (0.0, 0.5, 0.5, -1.0):
        run.matrix.shift(shift)
        assert abs(run.solve().mean()) < 1e-9 and run.ksp.getConvergedReason() == 2 and run.residual() <= 1e-9


def test_the_pc_takes_blocks_of_vectors(program, PETSc, comm):
    run = program(f"-ksp_type preonly {OUR_PC}", GRID)
    X, Y = (PETSc.Mat().createDense((run.b.getSizes(), (None, 3)), comm=comm).setUp() for _ in "XY")
    X.getDenseArray()[...] = np.outer(run.b.array_r, [1, 2, 3])
    X.assemble(), Y.assemble(), run.solve()
    run.ksp.getPC().matApply(X, Y)
    np.testing.assert_allclose(Y.getDenseArray(), np.outer(run.x.array_r, [1, 2, 3]), atol=1e-10)


@pytest.mark.parametrize("extra", ["-pc_type none", "-pc_type jacobi", "-pc_type sor", AMG])
def test_the_smallest_negative_and_fixed_systems_are_solved(program, extra):
    run = program(f"{OURS} {extra} -ksp_rtol 1e-12", -tridiagonal(5))
    np.testing.assert_allclose(run.solve(), spsolve(-tridiagonal(5).tocsc(), B[:5]), atol=1e-10)
    run = program(f"{OURS} {extra} -ksp_rtol 1e-12", sparse.csr_array([[1.0, 0, 0], [-1, 2, -1], [0, 0, 1]]))
    run.b.setArray([1.0, 0.0, 3.0][slice(*run.b.getOwnershipRange())])
    np.testing.assert_allclose(run.solve(), [1, 2, 3], atol=1e-10)
    assert run.ksp.getConvergedReason() > 0


@pytest.mark.parametrize(
    "options",
    [
        f"{OURS} -pc_type jacobi",
        f"{OURS} {AMG}",
        f"{OURS} {AMG} -ksp_norm_type preconditioned",
        f"-ksp_type gmres {OUR_PC}",
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_rows_as_mat_zero_rows_leaves_them(program, assemble, sign, options):
    matrix, fixed = assemble(sign * GRID), np.arange(0, 1640, 40, dtype=np.int32)
    run = program(f"{options} -ksp_rtol 1e-10", matrix)
    for whole in (sign * GRID, with_fixed_rows(sign * GRID, fixed)):
        np.testing.assert_allclose(run.solve(), spsolve(whole.tocsc(), np.cos(np.arange(1640))), atol=1e-6)
        assert run.ksp.getConvergedReason() == 2 and (run.ksp.its < 25 or "jacobi" in options)
        matrix.zeroRows(fixed)
