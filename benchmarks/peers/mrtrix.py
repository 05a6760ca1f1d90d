"""Run MRtrix3's commands. They write plain files, as gzip would take most of their time."""

from pathlib import Path

from benchmarks import usage
from benchmarks.usage import Usage
from bidsapp.system import threads


def run(folder: Path, *commands: str, repeats: int = 1) -> Usage:
    """The quickest of several runs of these commands, one after the other."""
    flags = ["-quiet", "-force", "-nthreads", threads.count()]

    def once() -> Usage:
        each = (usage.of_command([*words.split(), *flags], folder) for words in commands)
        return sum(each, Usage())

    return min((once() for _ in range(repeats)), key=lambda used: used.seconds)
