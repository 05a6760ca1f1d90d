"""voxtract import-dicom DICOM_DIR BIDS_DIR"""

from bidsapp.cli.parsers import Parser
from bidsapp.settings import options
from bidsapp.settings.import_dicom import DicomImport


def parser() -> Parser:
    made = Parser(
        "voxtract import-dicom",
        "DICOM_DIR BIDS_DIR [flags]",
        "Convert the diffusion scans among a scanner's files into a BIDS dataset.",
    )
    made.add_argument("dicom_dir", metavar="DICOM_DIR", help="Searched to any depth.")
    made.add_argument("bids_dir", metavar="BIDS_DIR", help="A new folder, or a dataset to add to.")
    made.add_section(DicomImport)
    return made


def main(arguments: list[str]) -> None:
    given = parser().values(arguments)
    dicom_dir, bids_dir = (options.path(given[name]) for name in ("dicom_dir", "bids_dir"))
    settings = options.build(DicomImport, given)

    from bidsapp.cli.console import showing
    from bidsapp.workflows.commands.import_dicom.run import import_dicom

    with showing():
        import_dicom(dicom_dir, bids_dir, settings)
