"""Reading and writing problem files. Importing this does not start MPI."""

import io
from collections.abc import Iterable
from pathlib import Path

from parcg.cli.config.settings import MinimizeSettings, Settings
from parcg.cli.config.sources import VectorSource
from parcg.cli.config.yaml_file import convert_tree, folder_of, load_tree, to_plain

VECTOR_OPTIONS = ("near_nullspace", "coordinates")  # of a preconditioner: arrays in Python, files in a problem file


def load_problem(path: str | Path, overrides: Iterable[str] = ()) -> Settings:
    """Every path in the settings is absolute. `overrides` are assignments such as "solver.rtol=1e-10"."""
    root, folder = load_tree(path, overrides), folder_of(path)
    objective = root.value.get("minimize") if isinstance(root.value, dict) else None
    settings = convert_tree(root, Settings if objective is None or objective.is_null else MinimizeSettings, path)
    settings.output.directory = folder / settings.output.directory
    options = settings.solver.preconditioner
    for key in VECTOR_OPTIONS:
        if getattr(options, key, None) is not None:
            node = root.value["solver"].value["preconditioner"].value[key]
            setattr(options, key, convert_tree(node, VectorSource, path, f"solver.preconditioner.{key}"))
    return settings


def dump_problem(settings: Settings) -> str:
    """YAML that loads to the same settings from any folder."""
    from ruamel.yaml import YAML

    yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.allow_unicode, yaml.width = False, False, 1 << 20
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump(to_plain(settings), stream)
    return stream.getvalue()
