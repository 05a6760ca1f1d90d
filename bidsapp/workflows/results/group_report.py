"""What a group run leaves for its reader: the report, the tables, the methods and references."""

from dataclasses import asdict, dataclass
from pathlib import Path

from bidsapp.outputs.bundle_findings import Overlap
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.findings import Balance, Check, Cluster, Findings
from bidsapp.outputs.reports import html, references, wording
from bidsapp.workflows.analyses.group_run import GroupRun
from bidsapp.workflows.design.cohort import qc_outliers
from bidsapp.workflows.design.study import Participant, Study
from bidsapp.workflows.engine.steps import Step, digest, lasting
from bidsapp.workflows.results.viewer_data import viewer_data

REPORT = Step("report", 2, type(None))


@dataclass(frozen=True)
class GroupResults:
    """`clusters` are those of `findings`, numbered. `methods` has a paragraph for each part."""

    balance: list[Balance]
    findings: list[Findings]
    clusters: list[Cluster]
    overlaps: list[Overlap]
    checks: list[Check]
    methods: list[str]


def write_report(run: GroupRun, results: GroupResults) -> None:
    job, files, study = run.job, run.files, run.study
    findings, clusters, methods = results.findings, results.clusters, results.methods
    collected = lasting(job.messages)
    parameters = job.parameters(of_methods=True)
    dataset = job.request.dataset

    def write(out: Writer) -> None:
        _write_design(out, files.folder / "design.tsv", study)
        rows = [cluster.wide_row() for cluster in clusters]
        columns = [*Cluster.columns(), "local_maxima", "regions", *(n for r in rows for n in r)]
        out.table(files.folder / "clusters.tsv", list(dict.fromkeys(columns)), rows)
        values = job.record.tables.get("cluster_values", [])
        out.table(
            files.folder / "cluster_values.tsv", ["cluster_id", "participant_id", "value"], values
        )
        out.file(
            files.folder / "methods.md",
            "\n\n".join(["# Methods", *methods]).replace("<", "&lt;") + "\n",
        )
        out.file(files.folder / "references.bib", references.bibliography(" ".join(methods)))
        out.table(
            files.folder / "cluster_checks.tsv",
            list(Check.__dataclass_fields__),
            map(asdict, results.checks),
        )
        of_groups = [cluster for cluster in clusters if not cluster.participant_id]
        page = html.render(
            "group.html",
            dataset=dataset,
            run_id=job.record.run_id,
            root=files.root,
            stored=files.path,
            name=files.name,
            study=study,
            outlying=qc_outliers(study.participants),
            balance=results.balance,
            findings=findings,
            tests=[test for found in findings for test in found.tests],
            clusters=of_groups,
            overlaps=results.overlaps,
            checks={
                c.cluster_id: [own for own in results.checks if own.cluster_id == c.cluster_id]
                for c in of_groups
            },
            viewer=viewer_data(files, findings, of_groups),
            wording=wording,
            messages=collected,
            methods=methods,
            parameters=parameters,
        )
        out.file(files.folder / files.report.name, page)

    content = [dataset.name, dataset.simulated, parameters, collected, results, study.left_out]
    content += [(participant.qc, participant.cells) for participant in study.participants]
    inputs = [
        file
        for file, (role, _) in job.steps.files.items()
        if role == "output" and file.suffix == ".png"
    ]
    inputs += [path for scan in study.scans if (path := scan.figure("thumbnail")).exists()]
    settings = {"its content": digest(content), "the model": study.digest}
    job.steps.run(REPORT, f"group/{files.name}", settings, [*inputs, *html.template_files()], write)


def _write_design(out: Writer, path: Path, study: Study) -> None:
    """The table's cells as given, then the matrix as fitted."""
    fitted = [f"design_{name}" for name in study.design.columns]
    rows = (
        {name: participant.cells[name] for name in study.columns}
        | {"participant_id": participant.id, "session_id": _sessions(participant)}
        | dict(zip(fitted, row, strict=True))
        for participant, row in zip(study.participants, study.design.matrix.tolist(), strict=True)
    )
    out.table(path, ["participant_id", "session_id", *study.columns, *fitted], rows)


def _sessions(participant: Participant) -> str | None:
    return " ".join(filter(None, (scan.id.session_id for scan in participant.scans))) or None
