"""Twelve systems like those of real applications, for judging preconditioners. Five of them need scikit-fem.

Each function takes a random generator and a `scale` for its linear size. The reservoir imitates SPE10's cell shape and
contrast; none of the data is measured.
"""

import os
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat, mmread
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.spatial import cKDTree

from benchmarks import structure_models
from parcg.compiled.cache import cache_root


class System(NamedTuple):
    A: sp.csr_matrix
    b: np.ndarray | None = None
    singular: bool = False  # the constant is its null space
    coordinates: np.ndarray | None = None


def build(name, seed=5, scale=1.0):
    system = (CASES | STRUCTURES | OTHERS)[name](np.random.default_rng(seed), scale)
    A = sp.csr_matrix((system.A + system.A.T) / 2)
    A.sort_indices()
    return system._replace(A=A, b=np.random.default_rng(1).random(A.shape[0]) if system.b is None else system.b)


def cached(name, scale=1.0):
    """As `build`, but made once and kept on disk. A name with a suffix is a public matrix, and gets a random load."""
    if "." in name:
        path = _public_folder() / name
        A = sp.csr_array(_matrix_in(loadmat(path)) if path.suffix == ".mat" else mmread(path))
        return System(A, np.random.default_rng(1).uniform(-1, 1, A.shape[0]))
    path = Path(cache_root() or tempfile.mkdtemp(), f"application-{name}-{scale:.4g}.npz")
    if not path.exists():
        A, b, singular, coordinates = build(name, scale=scale)
        hints = {} if coordinates is None else {"coordinates": coordinates}
        partial = path.with_suffix(".part.npz")
        np.savez(partial, values=A.data, columns=A.indices, pointers=A.indptr, b=b, singular=singular, **hints)
        partial.rename(path)
    with np.load(path) as stored:
        A = sp.csr_array((stored["values"], stored["columns"], stored["pointers"]), shape=(len(stored["b"]),) * 2)
        return System(A, stored["b"], bool(stored["singular"]), stored.get("coordinates"))


def public_names(least_bytes=0):
    return sorted(path.name for path in _public_folder().iterdir() if path.stat().st_size > least_bytes)


def _matrix_in(variables):
    return variables["Problem"]["A"][0, 0] if "Problem" in variables else next(filter(sp.issparse, variables.values()))


def _public_folder():
    if not os.environ.get("PARCG_TEST_DATA"):
        raise SystemExit("The public matrices need PARCG_TEST_DATA to name their folder.")
    return Path(os.environ["PARCG_TEST_DATA"], "matrices")


def reordered(system, order):
    """As "given", or with its nodes in "random" order. These drop the coordinates: rows "banded" by reverse
    Cuthill-McKee, "by node" as they are, and "by direction", with all x before all y.
    """
    if order == "given":
        return system
    A, b, singular, coordinates = system
    if order == "banded":
        rows, coordinates = reverse_cuthill_mckee(A, symmetric_mode=True), None
    elif order in ("by node", "by direction"):
        rows = np.arange(len(b)).reshape(coordinates.shape).ravel("C" if order == "by node" else "F")
        coordinates = None
    else:
        size = 1 if coordinates is None else len(b) // len(coordinates)
        nodes = np.random.default_rng(0).permutation(len(b) // size)
        rows = (size * nodes[:, None] + np.arange(size)).ravel()
        coordinates = None if coordinates is None else coordinates[nodes]
    return System(A[rows][:, rows].sorted_indices(), b[rows], singular, coordinates)


def mass(rng, scale):
    """The mass matrix of trilinear elements of uneven sizes. It is not one of the twelve: Jacobi is enough for it."""
    A = sp.eye(1)
    for side in sized(scale, 70, 70, 70):
        h = rng.uniform(0.2, 1, side)
        A = sp.kron(A, sp.diags([h, 2 * (np.r_[h, 0] + np.r_[0, h]), h], [-1, 0, 1]), format="csr")
    return System(A)


def poisson(rng, scale):
    """Seven points, on a million rows."""
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=sized(scale, 100, 100))
    return System(sp.kronsum(sp.kronsum(line, line), line))


def tetrahedra(rng, scale):
    """An elastic cantilever of linear tetrahedra on a shaken grid, under its own weight."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    grid = skfem.MeshTet.init_tensor(*[np.arange(float(side)) for side in sized(scale, 64, 24, 24)])
    mesh = skfem.MeshTet(grid.p + rng.uniform(-0.15, 0.15, grid.p.shape), grid.t)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()), intorder=1)
    is_free = grid.p[0] > 0
    A = without(linear_elasticity(*lame_parameters(1, 0.3)).assemble(basis), basis.nodal_dofs[:, ~is_free])
    return System(A, np.tile([0, 0, -1.0], is_free.sum()), coordinates=mesh.p.T[is_free])


def structure(model, size, dimensions, **settings):
    """As for the others, the rows grow with the cube of `scale`."""
    return lambda rng, scale: System(*model(round(size * scale ** (3 / dimensions)), **settings))


def reservoir(rng, scale):
    """Flat cells, channels, and permeabilities over ten orders of magnitude."""
    shape = sized(scale, 60, 160, 50)
    smooth, channel = field(rng, shape, (0.3, 6, 3)), np.abs(field(rng, shape, (0.3, 12, 2))) < 0.3
    k = 10 ** (1.2 * smooth + 3 * channel)
    wells, b, middle = np.zeros(shape), np.zeros(shape), (slice(None), shape[1] // 2, shape[2] // 2)
    for y, x in ((0, 0), (0, -1), (-1, 0), (-1, -1)):
        wells[:, y, x] = k[:, y, x]
    b[middle] = k[middle]
    return System(volumes((k * np.where(channel, 0.3, 1e-3), k, k), (2, 10, 20)) + sp.diags(wells.ravel()), b.ravel())


def bubbles(rng, scale):
    """The pressure of air in water, with walls all round."""
    shape = sized(scale, 80, 80, 80)
    distance, _ = cKDTree(rng.random((60, 3))).query((np.indices(shape).reshape(3, -1).T + 0.5) / shape[0])
    k, b = np.where(distance < 0.08, 1.0, 1e-3).reshape(shape), rng.normal(size=len(distance))
    return System(volumes((k, k, k), (1, 1, 1)), b - b.mean(), singular=True)


def porous(rng, scale):
    """Diffusion through the connected pores of a voxel image."""
    shape = sized(scale, 120, 120, 120)
    solid = field(rng, shape, 1.5)
    pores = np.flatnonzero(solid > np.quantile(solid, 0.75))
    links = sp.triu(volumes([np.ones(shape)] * 3, (1, 1, 1))[pores][:, pores], 1).tocsr()
    _, labels = connected_components(links, directed=False)
    kept = labels == np.bincount(labels).argmax()
    links, z = links[kept][:, kept].tocoo(), pores[kept] // shape[0] ** 2
    ends = 2.0 * ((z == 0) | (z == shape[0] - 1))
    return System(laplacian(links.row, links.col, -links.data, len(z)) + sp.diags(ends), 2.0 * (z == 0))


def image(rng, scale):
    """Random-walker segmentation of a noisy picture."""
    shape = sized(scale, 700, 700)
    grey = (np.digitize(field(rng, shape, 8), [-1, 0, 1]) / 3 + 0.08 * rng.normal(size=shape)).ravel()
    index = np.arange(len(grey)).reshape(shape)
    i, j = np.r_[index[:-1].ravel(), index[:, :-1].ravel()], np.r_[index[1:].ravel(), index[:, 1:].ravel()]
    seeds = np.zeros(len(grey))
    seeds[rng.choice(len(grey), 200, replace=False)] = 1
    weights = np.exp(-300 * (grey[i] - grey[j]) ** 2) + 1e-8
    return System(laplacian(i, j, weights, len(grey)) + sp.diags(seeds), seeds * (grey > 0.5))


def network(rng, scale):
    """A weighted scale-free graph, in random order."""
    n = int(300_000 * scale**3)
    pull = (np.arange(n) + 3.0) ** -0.75
    i, j = (rng.choice(n, 3 * n, p=pull / pull.sum()) for _ in range(2))
    later = np.arange(1, n)
    i, j = np.r_[i, later], np.r_[j, (later * rng.random(n - 1) ** 2).astype(int)]
    order, apart, b = rng.permutation(n), i != j, rng.normal(size=n)
    weights = 10 ** rng.uniform(-3, 3, apart.sum())
    return System(laplacian(order[i[apart]], order[j[apart]], weights, n), b - b.mean(), singular=True)


def hub(rng, scale):
    """A plate whose every point also exchanges heat with one lumped body."""
    shape = sized(scale, 400, 400)
    n, plate = int(np.prod(shape)), sp.triu(volumes([np.ones(shape)] * 2, (1, 1)), 1).tocoo()
    i, j = np.r_[plate.row, np.arange(n)], np.r_[plate.col, np.full(n, n)]
    return System(
        laplacian(i, j, np.r_[-plate.data, np.full(n, 1e-4)], n + 1) + sp.diags(1.0 * (np.arange(n + 1) < shape[1]))
    )


def rescaled(rng, scale):
    """Poisson's equation with each unknown in units, and with a sign, of its own."""
    shape = sized(scale, 70, 70, 70)
    n = int(np.prod(shape))
    units = sp.diags(rng.choice([-1, 1], n) * 10 ** rng.uniform(-1, 1, n))
    return System(
        units @ (volumes([np.ones(shape)] * 3, (1, 1, 1)) + sp.diags(1.0 * (np.arange(n) < n // shape[0]))) @ units
    )


def rotated(rng, scale):
    """Anisotropy of 1000, along a direction that turns."""
    import skfem

    def form(u, v, w):
        angle = 0.5 + 1.5 * w.x[0] * w.x[1]
        along = [np.cos(angle) * f.grad[0] + np.sin(angle) * f.grad[1] for f in (u, v)]
        return along[0] * along[1] + 1e-3 * (u.grad * v.grad).sum(0)

    basis = skfem.Basis(
        skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, n) for n in sized(scale, 640, 640)]), skfem.ElementQuad1()
    )
    return System(without(skfem.BilinearForm(form).assemble(basis), basis.get_dofs().all()))


def layer(rng, scale):
    """Trilinear elements that flatten towards a wall, as in a boundary layer."""
    import skfem
    from skfem.models.poisson import laplace

    y, (nx, nz) = np.r_[0, np.cumsum(1.2 ** np.arange(50))], sized(scale, 70, 70)
    mesh = skfem.MeshHex.init_tensor(np.linspace(0, 4, nx), y / y[-1], np.linspace(0, 1, nz))
    basis = skfem.Basis(mesh, skfem.ElementHex1(), intorder=2)
    return System(without(laplace.assemble(basis), basis.get_dofs(lambda x: x[0] > 3.999).all()))


def quadratic(rng, scale):
    """Quadratic tetrahedra in the order that refinement leaves them: vertices first, then edges."""
    import skfem
    from skfem.models.poisson import laplace

    basis = skfem.Basis(skfem.MeshTet.init_ball(5 if scale > 0.7 else 4), skfem.ElementTetP2(), intorder=2)
    return System(without(laplace.assemble(basis), basis.get_dofs().all()))


def modal(rng, scale):
    """A hierarchical basis of degree 4, in which the constant function is not a vector of ones."""
    import skfem
    from skfem.models.poisson import laplace

    basis = skfem.Basis(
        skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, n) for n in sized(scale, 130, 130)]), skfem.ElementQuadP(4)
    )
    return System(without(laplace.assemble(basis), basis.get_dofs().all()))


def topology(rng, scale):
    """Elasticity midway through a topology optimisation: voids of stiffness 1e-9, loaded by its own weight."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    nx, ny, nz = shape = sized(scale, 72, 36, 30)
    cube = skfem.MeshHex()
    element = linear_elasticity(*lame_parameters(1, 0.3)).assemble(
        skfem.Basis(cube, skfem.ElementVector(skfem.ElementHex1()))
    )
    index = np.arange((nx + 1) * (ny + 1) * (nz + 1)).reshape(nx + 1, ny + 1, nz + 1)
    nodes = np.stack([index[a : a + nx, b : b + ny, c : c + nz].ravel() for a, b, c in cube.p.T.astype(int)], 1)
    unknowns = (3 * nodes[:, :, None] + np.arange(3)).reshape(len(nodes), -1)
    stiffness = 1e-9 + (1 + np.exp(12 * (np.abs(field(rng, shape, 2.5)) - 0.4))).ravel() ** -3
    places = np.repeat(unknowns, 24, 1).ravel(), np.tile(unknowns, 24).ravel()
    A, fixed = sp.coo_matrix((np.outer(stiffness, element.toarray()).ravel(), places)).tocsr(), (ny + 1) * (nz + 1)
    load = np.outer(np.bincount(nodes.ravel(), np.repeat(stiffness, 8)), [0, 0, -1])
    coordinates = np.indices(index.shape).reshape(3, -1).T.astype(float)
    return System(A[3 * fixed :, 3 * fixed :], load[fixed:].ravel(), coordinates=coordinates[fixed:])


def rubber(rng, scale, poisson_ratio):
    """A nearly incompressible square in plane strain."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    mesh = skfem.MeshQuad.init_tensor(*[np.arange(float(side)) for side in sized(scale**1.5, 150, 150)])
    basis, is_free = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1())), mesh.p[0] > 0
    A = linear_elasticity(*lame_parameters(1, poisson_ratio)).assemble(basis)
    return System(without(A, basis.nodal_dofs[:, ~is_free].ravel()), coordinates=mesh.p.T[is_free])


def sized(scale, *sides):
    return tuple(round(side * scale) for side in sides)


def field(rng, shape, width):
    values = gaussian_filter(rng.normal(size=shape), width)
    return values / values.std()


def laplacian(i, j, weights, n):
    half = sp.coo_matrix((-weights, (i, j)), shape=(n, n)).tocsr()
    both = half + half.T
    return (both - sp.diags(np.asarray(both.sum(1)).ravel())).tocsr()


def volumes(conductivities, spacing):
    """Two-point fluxes between the cells of a grid, with one array of conductivities for each axis."""
    index, links = np.arange(conductivities[0].size).reshape(conductivities[0].shape), []
    for axis, k in enumerate(conductivities):
        low, high = ((slice(None),) * axis + (part,) for part in (slice(None, -1), slice(1, None)))
        flux = 2 / (1 / k[low] + 1 / k[high]) * np.prod(spacing) / spacing[axis] ** 2
        links.append((index[low].ravel(), index[high].ravel(), flux.ravel()))
    return laplacian(*map(np.concatenate, zip(*links, strict=True)), index.size)


def without(A, fixed):
    free = np.setdiff1d(np.arange(A.shape[0]), fixed)
    return A.tocsr()[free][:, free]


CASES = {
    f.__name__: f
    for f in (reservoir, bubbles, porous, image, network, hub, rescaled, rotated, layer, quadratic, modal, topology)
}
STRUCTURES = {
    "solid": structure(structure_models.solid, 20, 3),
    "thinwall": structure(structure_models.thinwall, 100, 2),
    "plate": structure(structure_models.plate, 128, 2),
    "frame": structure(structure_models.frame, 20, 3),
    "tied": structure(structure_models.tied, 24, 3),
    "hcurl": structure(structure_models.hcurl, 32, 3),
    "hdiv": structure(structure_models.hdiv, 32, 3),
    "ipm": structure(structure_models.ipm, 300, 2),
    "wall500": structure(structure_models.thinwall, 100, 2, slenderness=500),
}
RUBBERS = {f"rubber{nines}": partial(rubber, poisson_ratio=float(f"0.{nines}")) for nines in (49, 499, 4999)}
OTHERS = {f.__name__: f for f in (mass, poisson, tetrahedra)} | RUBBERS
