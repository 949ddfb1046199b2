"""What is needed to repeat a run and its analysis, as facts for its page."""

from labctl.display.calibrations.describing import describe_channel
from labctl.display.text.used import used_facts
from labctl.display.text.words import (
    WITH_OUTPUT_LOSS,
    duration,
    local_and_utc,
    readout_text,
    software,
)
from labctl.reconstruct import Result
from labctl.store.records import Run


def provenance(run: Run, result: Result | None) -> dict[str, str]:
    """The facts of `run`, of its analysis if it has a `result`, and of its detectors."""
    facts = _of_run(run)
    if result is not None:
        facts |= _of_analysis(result)
    return facts | _of_detectors(run, result)


def _of_run(run: Run) -> dict[str, str]:
    setup, summary, bench = run.setup, run.summary, run.setup.bench
    facts = {
        "run": f"{summary.uuid}, started {local_and_utc(summary.created)}",
        "source" if summary.kind == "imported" else "bench": bench.name,
        "SHA-256 of the table": bench.sha256,
        "calibration": bench.calibration,
        "its age at the start": duration(age_s) if (age_s := bench.calibration_age_s) else None,
        **bench.instruments,
        "seed": setup.seed,
        "bench time": duration(run.duration_s) if run.duration_s else None,
        "software": software(setup.versions),
    }
    for resume in setup.resumes:
        name = f"resumed {local_and_utc(resume.at)}, after {resume.stored}"
        facts[name] = software(resume.versions)
    return {name: str(value) for name, value in facts.items() if value is not None}


def _of_analysis(result: Result) -> dict[str, str]:
    method = f"{result.analysis or 'not stored'}: {result.estimator}"
    if result.rank:
        method += f" at rank {result.rank}"
    if result.buckets_only:
        method += " on bucket sums"
    text = f"{method}, {result.events:,} events, {result.samples} samples, seed {result.seed}"
    return {"analysis": text} | used_facts(result)


def _of_detectors(run: Run, result: Result | None) -> dict[str, str]:
    setup, facts = run.setup, {}
    buckets = result.buckets if result else setup.buckets
    if result and result.used and any(part.group for part in result.used.parts):
        # Each group had detectors of its own, and the result lists only those of one.
        buckets = run.buckets
    if setup.bench.calibration and (result is None or buckets == run.buckets):
        facts["efficiencies"] = WITH_OUTPUT_LOSS
    for b, bucket in enumerate(buckets):
        name = "AB"[b] if setup.schedule.has_a_and_b else b
        kind = f"{bucket.detectors} click detectors" if bucket.detectors else "number resolving"
        if bucket.readout:
            kind += f", with {readout_text(bucket.readout, bucket.readout_std is not None)}"
        facts[f"bucket {name}"] = (
            f"efficiency {bucket.efficiency:.4g}, {bucket.dark_counts:.2g} dark counts, {kind}"
        )
        if bucket.detectors:
            for channel in bucket.channels or ():
                facts[f"channel {channel.number}"] = f"in {name}, {describe_channel(channel)}"
    return facts
