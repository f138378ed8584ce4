"""Which MPI library is in use."""

from mpi4py import MPI


def mpi_library() -> str:
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"
