"""Records the kernels that typical runs call from Python. Without an argument, it writes them all to their file."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from parcg.compiled import forecast
from parcg.parallel.launch import chosen_launcher

RUNS = [f"{matrix} {name}" for matrix in ("stencil", "constant", "mesh", "solid") for name in ("jacobi", "amg")]
RUNS += ["tiny cg"]


def recorded(run: str) -> list[list]:
    with tempfile.NamedTemporaryFile("r") as file:
        command = [*chosen_launcher(), "-n", "2", sys.executable, "-m", "benchmarks.usual_runs"]
        subprocess.run([*command, *run.split(), file.name], check=True)
        return json.load(file)


def solve(matrix: str, preconditioner: str, file: str) -> None:
    import numpy as np
    from numba.core.dispatcher import _DispatcherBase

    import parcg
    from benchmarks.cases import gallery
    from benchmarks.tetrahedra import tetrahedral_rows
    from benchmarks.timing import team
    from parcg.gallery import options
    from parcg.gallery.matrices import Model, build_model

    model = {
        "stencil": lambda: gallery(options.Diffusion3d(size=30), 1),
        "constant": lambda: gallery(options.Poisson3d(size=32), 1),
        "mesh": lambda: Model(tetrahedral_rows(30, False, team)),
        "tiny": lambda: Model(build_model(options.Poisson2d(size=10), team.alone()).rows),
        "solid": lambda: gallery(options.Elasticity3d(size=14), 1),
    }[matrix]()
    entries, compile_for = [], _DispatcherBase._compile_for_args

    def note(dispatcher, *arguments):
        entries.append(json.loads(forecast.entry(dispatcher, tuple(map(dispatcher.typeof_pyval, arguments)))))
        return compile_for(dispatcher, *arguments)

    _DispatcherBase._compile_for_args = note
    hints = {"block_size": model.block_size, "coordinates": model.coordinates} if preconditioner == "amg" else {}
    b = np.ones(model.rows.shape[0])
    if preconditioner == "cg":
        parcg.cg(model.rows, b)
    else:
        parcg.solve(parcg.Matrix.from_local_rows(model.rows), b, preconditioner={"type": preconditioner, **hints})
    if team.is_root:
        Path(file).write_text(json.dumps(entries))


if __name__ == "__main__":
    if sys.argv[1:]:
        solve(*sys.argv[1:])
    else:
        lists = (f'"{run}": [\n' + ",\n".join(map(json.dumps, recorded(run))) + "\n]" for run in RUNS)
        forecast.RUNS.write_text("{\n" + ",\n".join(lists) + "\n}\n")
