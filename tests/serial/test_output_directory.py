"""Results are replaced all at once, wherever a run is killed."""

import os
import shutil
from itertools import count

import pytest

from parcg.cli.output import directory as output_directory
from parcg.cli.output.directory import publish, staging

OLD = {"result.json": "old record", "solution.npy": "old x", "solution.mtx": "old x as text"}
NEW = {"result.json": "new record", "solution.npy": "new x", "history.csv": "new history"}
USERS = {"notes.txt": "mine", "checkpoint/000001": "state"}


def fill(directory, files):
    for name, text in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_text(text)


def readable(directory):
    return {name: (directory / name).read_text() for name in OLD | NEW | USERS if (directory / name).exists()}


def replace_results(directory, files, replaceable):
    with staging(directory) as folder:
        fill(folder, files)
        return publish(folder, replaceable)


def states_during_replacement(tmp_path, monkeypatch):
    """Copies of the directory as a kill before each change of a name would leave it, and as it ends up."""
    fill(directory := tmp_path / "results", OLD | USERS)
    copies, numbers = [], count()

    def with_a_copy_first(change):
        def changed(*arguments, **options):
            copies.append(shutil.copytree(directory, tmp_path / str(next(numbers)), symlinks=True))
            return change(*arguments, **options)

        return changed

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink", "link", "rmdir"):
            patch.setattr(output_directory.os, name, with_a_copy_first(getattr(os, name)))
        replace_results(directory, NEW, OLD)
    return [*copies, directory]


def test_a_kill_at_any_step_leaves_the_old_results_or_the_new(tmp_path, monkeypatch):
    states = states_during_replacement(tmp_path, monkeypatch)
    contents = [readable(state) for state in states]
    switch = contents.index(NEW | USERS)
    assert switch > 3 and contents == [OLD | USERS] * switch + [NEW | USERS] * (len(states) - switch)
    for state, content in zip(states, contents, strict=True):
        with pytest.raises(ZeroDivisionError), staging(state) as folder:
            fill(folder, {"solution.npy": "half written"})
            raise ZeroDivisionError
        assert readable(state) == content
        assert {str(path.relative_to(state)) for path in state.rglob("*")} == {*content, "checkpoint"}
        assert not any(path.is_symlink() for path in state.iterdir())


def test_without_links_a_record_never_stands_beside_another_runs_files(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(output_directory.os, "symlink", refuse)
    contents = [readable(state) for state in states_during_replacement(tmp_path, monkeypatch)]
    assert contents[-1] == NEW | USERS
    assert all(content in (OLD | USERS, NEW | USERS) for content in contents if "result.json" in content)


def test_a_file_of_the_users_with_a_results_name_is_kept(tmp_path):
    fill(tmp_path, {"history.csv": "my diary", "history.kept-1.csv": "my last diary", "solution.mtx": "my answer"})
    assert replace_results(tmp_path, NEW, replaceable=[]) == [tmp_path / "history.kept-2.csv"]
    assert readable(tmp_path) == NEW | {"solution.mtx": "my answer"}
    assert [(tmp_path / f"history.kept-{k}.csv").read_text() for k in (1, 2)] == ["my last diary", "my diary"]
