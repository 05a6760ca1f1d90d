"""The parts of voxtract import-dicom."""
