"""What the analyses of one group run share. Each part is made when it is first needed."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp import progress
from bidsapp.core.arrays import Floats
from bidsapp.outputs.derivatives.names import GroupFiles, ScanFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.findings import Findings
from bidsapp.settings.levels import Settings
from bidsapp.system import threads
from bidsapp.workflows.design.study import Study
from bidsapp.workflows.engine.job import Job
from bidsapp.workflows.engine.steps import Step
from bidsapp.workflows.spaces.atlas_labels import AtlasLabels
from bidsapp.workflows.spaces.skeleton import Skeleton, skeleton_of
from bidsapp.workflows.spaces.template import CommonSpace, common_space


@dataclass(frozen=True, eq=False)
class GroupRun:
    job: Job
    files: GroupFiles
    study: Study
    everyone: list[ScanFiles]  # with those whom the model leaves out
    places: AtlasLabels

    @property
    def settings(self) -> Settings:
        return self.job.request.settings

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys(self.settings.scope.metrics))

    @cached_property
    def space(self) -> CommonSpace:
        return common_space(self.job, self.everyone, self.settings.group.template)

    @property
    def has_space(self) -> bool:
        return "space" in vars(self)

    @cached_property
    def skeleton(self) -> Skeleton:
        return skeleton_of(self.job, self.space, self.settings.tbss)

    def step(
        self,
        step: Step[Findings],
        settings: dict[str, Any],
        inputs: Iterable[Path],
        work: Callable[[Writer], Findings],
    ) -> Findings:
        """Run an analysis. The model, the statistics, the atlases and the maps are in its key."""
        shared = {"metrics": self.metrics, "the model": self.study.digest}
        shared |= asdict(self.settings.statistics) | {"atlas": self.places.titles}
        params = dict.fromkeys(["fa", *self.metrics])  # FA tells misregistration in any test
        maps = [path for s in self.study.scans for path in (s.mask, *map(s.native, params))]
        inputs = [*inputs, *maps, *self.places.files]
        return self.job.steps.run(step, f"group/{self.files.name}", shared | settings, inputs, work)

    def matrix(
        self, task: str, read: Callable[[ScanFiles], Floats], size: int, harmonised: bool = True
    ) -> Floats:
        """Participants × locations, from what `read` gives for each scan."""
        data = np.empty((len(self.study.participants), size), np.float32)
        rows = threads.stream(partial(self.study.value_of, read=read), self.study.participants)
        with progress.task(task, len(data)) as advance:
            for index, row in enumerate(rows):
                data[index] = row
                advance(1)
        return self.study.harmonise(data) if harmonised else data
