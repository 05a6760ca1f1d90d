"""The scanners' real files, and changed copies of them."""

import re
import tarfile

import pydicom
from pydicom.uid import generate_uid

from tests.support import shared

ARCHIVES = ("siemens-mosaic", "ge-phantom", "philips-slab", "canon-enhanced", "siemens-enhanced")


def unpacked(name, folder):
    with tarfile.open(shared(f"dicom/{name}.tar.xz")) as archive:
        archive.extractall(folder / name)
    return folder / name


def copied(source, folder, change=None, study="", series="", count=None, **tags):
    """The first `count` files of a series. `study` and `series` are seeds of new UIDs."""
    images = [pydicom.dcmread(path) for path in source.rglob("*") if path.is_file()]
    folder.mkdir(parents=True, exist_ok=True)
    for image in sorted(images, key=lambda image: int(image.InstanceNumber))[:count]:
        for keyword, seed in (
            ("StudyInstanceUID", study),
            ("SeriesInstanceUID", study + series),
            ("SOPInstanceUID", study + series),
        ):
            if seed:
                image[keyword].value = generate_uid(entropy_srcs=[image[keyword].value, seed])
        for keyword, value in tags.items():
            setattr(image, keyword, value)
        if change:
            change(image)
        image.save_as(folder / f"{study}{series}{image.InstanceNumber:03}")
    return folder


def reverse_phase(image):
    """Turn the sign in a Siemens header from 1 to 0."""
    header = image[0x0029, 0x1010]
    header.value, count = re.subn(
        rb"(?s)(PhaseEncodingDirectionPositive.{70})1", rb"\g<1>0", header.value
    )
    assert count == 1
