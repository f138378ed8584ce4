"""One MPI launch of a scaling study: `python -m parcg.cli.timing PLAN` times each task and writes its record."""

import contextlib
import sys
import time
import traceback
from itertools import groupby
from pathlib import Path

import msgspec

from parcg.cli.timing.files import Plan, Record, Task
from parcg.errors import InputError
from parcg.parallel.launch import launcher_rank, tune_mpi, use_one_thread


def main(plan_file: str) -> int:
    use_one_thread()
    tune_mpi()
    from parcg.cli.timing.probes import describe_machine
    from parcg.cli.timing.solves import Bench
    from parcg.parallel.failure import FailureChannel
    from parcg.parallel.team import Team

    team = Team.world()
    plan = team.from_root(lambda: msgspec.json.decode(Path(plan_file).read_bytes(), type=Plan))
    if team.size != plan.ranks:
        if launcher_rank():
            time.sleep(2)  # the launcher may kill the first task when another ends
        else:
            message = (
                f"The study asked for {plan.ranks} ranks, but MPI sees {team.size}. The launcher does not fit the MPI "
                "library that mpi4py loads; `parcg doctor` says which does."
            )
            Record("failed", message).write(plan.tasks)
        return 2

    def note(tasks: list[Task], record: Record) -> None:
        team.from_root(lambda: record.write(tasks))

    failures, at_stake = FailureChannel(team), plan.tasks
    try:
        machine = describe_machine(team)
        for problem, group in groupby(plan.tasks, key=lambda task: task.problem):
            at_stake = tasks = list(group)
            if machine.oversubscribed and tasks[0].size != 1:
                note(tasks, Record("skipped", "The cost model has no use for an oversubscribed run."))
                continue
            try:
                bench = Bench(Path(problem), team, machine)
            except InputError as error:
                note(tasks, Record("refused", str(error)))
                continue
            for task in tasks:
                note(at_stake := [task], Record("running"))
                try:
                    record = bench.measure(task.method, task.repeats)
                except InputError as error:
                    record = Record("refused", str(error))
                note([task], record)
            del bench  # before the next size is built
        return 0
    except (Exception, SystemExit) as error:
        with contextlib.suppress(InputError):
            Record("failed", f"{type(error).__name__} on rank {team.rank}: {error}").write(at_stake)
        return failures.end_job(1, traceback.format_exc())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
