"""`write_report`. Importing this needs neither Jinja2 nor matplotlib."""

import importlib.util
from pathlib import Path

from parcg.cli.report.outcome import RESULT_FILE, Outcome, read_history, read_stored
from parcg.cli.report.summary import SUMMARY_FILE, Summary
from parcg.cli.timing.files import write_whole
from parcg.errors import InputError


def missing_packages() -> str | None:
    """Why no report can be written here, or None."""
    missing = [name for name in ("jinja2", "matplotlib") if importlib.util.find_spec(name) is None]
    advice = f"install parcg's `report` extra, or `pip install {' '.join(missing)}`"
    return f"Reports need {' and '.join(missing)}: {advice}." if missing else None


def write_report(directory: Path) -> Path:
    """Write report.html and figures/ for the solve or the study in `directory`; for the later, if it has both."""
    found = [path for path in (directory / RESULT_FILE, directory / SUMMARY_FILE) if path.is_file()]
    if not found:
        fault = f"holds neither {RESULT_FILE} nor {SUMMARY_FILE}" if directory.is_dir() else "is not a directory"
        raise InputError(f"{directory} {fault}. Give the output directory of `parcg run` or of `parcg scale`.")
    if (reason := missing_packages()) is not None:
        raise InputError(reason)
    import matplotlib.style

    from parcg.cli.report import page, solve_plots, study_plots, style
    from parcg.cli.report.plotting import save_figures

    source = max(found, key=lambda path: path.stat().st_mtime_ns)
    with matplotlib.style.context(["default", style.RC_PARAMS]):  # the user's matplotlibrc may ask for TeX
        if source.name == SUMMARY_FILE:
            study = read_stored(source, Summary)
            html = page.render("study.html", study=study, figures=save_figures(directory, study_plots.draw(study)))
        else:
            outcome, histories = read_stored(source, Outcome), read_history(directory)
            figures = save_figures(directory, solve_plots.draw(outcome, histories))
            html = page.render("solve.html", result=outcome, figures=figures, directory=directory.resolve().name)
    write_whole(directory / "report.html", html.encode(errors="replace"))
    return directory / "report.html"
