"""The preconditioners' names and options. Importing this starts neither MPI nor Numba."""

import msgspec


class Options(msgspec.Struct, tag_field="type", forbid_unknown_fields=True, kw_only=True):
    pass


class NoneOptions(Options, tag="none"):
    pass


class JacobiOptions(Options, tag="jacobi"):
    pass


AnyOptions = NoneOptions | JacobiOptions
OPTIONS: dict[str, type[Options]] = {kind.__struct_config__.tag: kind for kind in AnyOptions.__args__}
