"""Whether the JHU labels are the default atlas: settled once for each output folder."""

from pathlib import Path

from bidsapp import messages
from bidsapp.inputs.atlases import label_images
from bidsapp.inputs.files import sha256_of
from bidsapp.outputs.derivatives import names
from bidsapp.outputs.derivatives.kept_atlas import KeptAtlas, read_kept


def uses_jhu(root: Path, keep: bool) -> bool:
    """With `keep`, a folder's first answer is stored in it. Any departure from that is said."""
    jhu = label_images.installed_jhu()
    installed = KeptAtlas("jhu", sha256_of(jhu)) if jhu else KeptAtlas("juelich")
    kept = read_kept(root) or installed
    if keep:
        kept.save(root)
    if kept.atlas == "juelich" and jhu:
        messages.inform(
            "atlas-kept",
            "The default atlas of this output folder stays Juelich's, though the JHU labels are "
            "now installed. Give --atlas jhu for those.",
        )
    elif kept != installed:
        now = (
            f"This machine has another copy of them, {jhu}"
            if jhu
            else "They are not on this machine, so Juelich's atlas takes their place"
        )
        messages.warn(
            "atlas-changed",
            f"Earlier runs in this output folder had the JHU labels as their default atlas. {now}. "
            f"Regions and the names of clusters may differ. To keep the new default, remove "
            f"{names.ATLAS} from the output folder after this run.",
        )
    return kept.atlas == "jhu" and bool(jhu)
