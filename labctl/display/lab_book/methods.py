"""The methods paragraph, with its warnings and its table. It states only what is stored."""

from collections.abc import Mapping

from labctl.display.lab_book.analysis_sentences import analysis_sentences
from labctl.display.lab_book.bench_sentences import bench_sentences
from labctl.display.lab_book.notation import Plain
from labctl.display.lab_book.result_sentences import result_sentences
from labctl.display.lab_book.usage import leaves_counts_out, run_names, used_parts
from labctl.display.text.used import is_simulated, renumbering_note
from labctl.display.text.words import counted
from labctl.display.verdict.quantities import main_curve, quantities
from labctl.reconstruct import Result
from labctl.store.records import Run


def write_up(result: Result, runs: list[Run], versions: Mapping[str, str], n: Plain) -> str:
    """The paragraph, the warnings and the table.

    Args:
        result: A stored analysis.
        runs: Those of its runs that are in the database.
        versions: Those of the software that made the analysis.
        n: The notation.
    """
    marks = [n.strong(mark) for mark in _marks(result)]
    sentences = [
        *marks,
        *bench_sentences(result, runs, n),
        *analysis_sentences(result, runs, n),
        *result_sentences(result, runs, n),
        _software(runs, versions, n),
    ]
    warnings = [f"{n.strong('Warning:')} {n.words(warning)}" for warning in result.warnings]
    if warnings:
        warnings.append(n.words(renumbering_note(result)))
    blocks = [" ".join(filter(None, sentences)), *warnings, _table(result, marks, n)]
    return "\n\n".join(filter(None, blocks))


def _marks(result: Result) -> list[str]:
    """What a reader must know first. The table has them too, since it may be copied alone."""
    curve = main_curve(result.scan) if result.scan else None
    kinds = {result.kind, *(part.kind for part in used_parts(result))}
    marks = {
        "These data are SIMULATED, not measured.": is_simulated(result),
        "The counts were imported, not recorded by labctl.": "imported" in kinds,
        "The fit is BAD, so the uncertainties do not hold.": not result.fit.good,
        "The fit of the curve is BAD.": curve and curve.fit and not curve.fit.good,
        "The fit did not converge.": not result.converged,
    }
    return [mark for mark, applies in marks.items() if applies]


def _software(runs: list[Run], versions: Mapping[str, str], n: Plain) -> str:
    recorded = {
        each.get("labctl")
        for run in runs
        if run.summary.kind != "imported"
        for each in (run.setup.versions, *(resume.versions for resume in run.setup.resumes))
    }
    earlier = " and ".join(sorted(n.text(version) for version in recorded if version))
    if not (version := n.text(str(versions.get("labctl", "")))):
        return f"The counts were recorded with labctl {earlier}." if earlier else ""
    if earlier == version:
        return f"The counts were recorded and analysed with labctl {version}."
    recording = f"recorded with labctl {earlier} and " if earlier else ""
    return f"The counts were {recording}analysed with labctl {version}."


def _table(result: Result, marks: list[str], n: Plain) -> str:
    found = quantities(result)
    if not found:
        return ""
    parts = used_parts(result)
    title = f"Results of run {result.run}, analysis {result.analysis}"
    if len(parts) > 1:
        title += f", which pools {run_names([part.run for part in parts])}"
    caption = [*marks, f"{title}, from {result.events:,} events."]
    if leaves_counts_out(result):
        caption.append("Some of the stored counts are left out.")
    if any(each.std is not None for each in found):
        caption.append(f"A {n.formula('+-')} is one standard deviation.")
    if count := len(result.warnings):
        caption.append(n.strong(f"The analysis has {counted(count, 'warning')}."))
    rows = [[n.words(each.label), n.value(each), n.bounds(each)] for each in found]
    width = 3 if any(row[2] for row in rows) else 2
    header = ["Quantity", "Value", "Confidence"][:width]
    return n.table(" ".join(caption), header, [row[:width] for row in rows])
