"""The file formats, and how each is told from its first bytes. Importing this does not start MPI."""

import codecs
import re

from parcg.errors import InputError

SUFFIXES = {"npy": ".npy", "mtx": ".mtx", "petsc": ".petsc"}  # of the formats that parcg writes

HEAD_BYTES = 1 << 16  # what `recognise` needs
PETSC_VECTOR, PETSC_MATRIX = 1211214, 1211216  # the class ids that begin PETSc's objects

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "tar": rb".{257}ustar(\0|  \0)",
    "npy": rb"\x93NUMPY",
    "petsc": rb"(\0\0\0\0)?\0\x12\x7b.",
    "mat5": rb".{124}(\0\x01IM|\x01\0MI)",
    "mat73": rb".{124}(\0\x02IM|\x02\0MI)",
    "utf-32": rb"\xff\xfe\0\0|\0\0\xfe\xff",
    "utf-16": rb"\xff\xfe|\xfe\xff",
    "utf-16-le": rb"([\t\n\r -~]\0){4}",  # with no byte-order mark
    "utf-16-be": rb"(\0[\t\n\r -~]){4}",
}

_EXPORT = "parcg does not read that: export the numbers as Matrix Market, CSV or .npy"
_UNREADABLE = {
    rb"\Z": "is empty",
    rb"\x89HDF": "is HDF5, but not a MAT file. Save it with MATLAB's -v7.3, or as .npy or .npz",
    rb"\x80[\x02-\x05]": "is a Python pickle, which parcg never loads. Use scipy.sparse.save_npz or numpy.save",
    rb"\x28\xb5\x2f\xfd": "is compressed with Zstandard. Unpack it with unzstd",
    rb"\xd0\xcf\x11\xe0": "is a spreadsheet or another Office document. Save it as CSV",
    rb"7z\xbc\xaf": "is a 7-Zip archive. Unpack it",
    rb"Rar!\x1a": "is a RAR archive. Unpack it",
    rb"\x04\x22\x4d\x18": "is compressed with LZ4. Unpack it",
    rb"PAR1\x15": f"is a Parquet file. {_EXPORT}",
    rb"ARROW1": f"is an Arrow (Feather) file. {_EXPORT}",
    rb"CDF[\x01\x02\x05]": f"is a NetCDF or Exodus file. {_EXPORT}",
    rb"SQLite format 3": f"is an SQLite database. {_EXPORT}",
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": "is R's own format. Save it with Matrix::writeMM or write.csv",
    rb"Octave-1-[LB]": "is Octave's binary format. Save it with -v7",
    rb"%PDF-": f"is a PDF document. {_EXPORT}",
    rb"# vtk DataFile|(<\?xml[^>]*>\s*)?<VTKFile": f"is a VTK file. {_EXPORT}",
    rb"\$MeshFormat": f"is a Gmsh mesh. {_EXPORT}",
    rb"(?s).{0,2000}?\bFoamFile\s*\{|\s*\d+\s*(\(\s*(?!\S*j\))[-+\d.(]|\{)": f"is an OpenFOAM list. {_EXPORT}",
    rb"(?s)(.{0,4000}?\n)?DMIG[ *,]": f"is a Nastran DMIG matrix. {_EXPORT}",
    rb"([ \d-]{7}\d){4}.{8}1P,\d[ED]": f"is a Nastran OUTPUT4 matrix. {_EXPORT}",
    rb"\s*Mat Object:": "is PETSc's printed view of a matrix. Write it with a binary viewer: -mat_view binary:FILE",
    rb"(?is)\*.{0,500}?\*USER ELEMENT": "has Abaqus element matrices. Assemble them with *MATRIX GENERATE",
    rb'\s*(\[\s*)?\{\s*"': f"is a JSON document. {_EXPORT}",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data. Fetch that with git lfs pull",
    rb"(?i)\s*<(!doctype html|html)": "is a web page, perhaps left by a failed download. Download the file again",
    rb"\s*<\?xml": f"is an XML document. {_EXPORT}",
}

_MATRIX_MARKET = re.compile(rb"(?i)%[ \t,;]*matrixmarket")
_HARWELL_BOEING = re.compile(
    rb"(?im)^[ \t]*([rcpiq][suhzr][ae]([ \t]+\d+){3,4}|(rhs|sln|est|evc|geo).*\b[rci]([ \t]+\d+){2,3})[ \t]*\n\s*\("
)


def recognise(name: str, head: bytes) -> str:
    """A key of `_SIGNATURES`, "matrix market", "harwell-boeing" or "table"."""
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    for signature, cause in _UNREADABLE.items():
        if re.match(signature, head.removeprefix(codecs.BOM_UTF8)):
            raise InputError(f"{name} {cause}.")
    if _MATRIX_MARKET.search(head):
        return "matrix market"
    if _HARWELL_BOEING.search(head[:1024].replace(b"\r", b"\n")):
        return "harwell-boeing"
    if b"\0" in head:
        raise InputError(
            f"{name} is damaged, or in no format that parcg reads: Matrix Market, PETSc binary, Harwell-Boeing, "
            "Rutherford-Boeing, MAT (v5 to v7.3), .npz, .npy, hypre's IJ, Abaqus matrix output, and text or CSV."
        )
    return "table"
