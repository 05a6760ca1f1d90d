"""Which volumes of a corrected scan enter the tensor fit: by b-value, and by echo time."""

from dataclasses import dataclass

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.core.gradients import GradientTable
from bidsapp.core.scan import Scan
from bidsapp.methods.dwi import echoes
from bidsapp.workflows.participant.models.fitting import Runs


@dataclass(frozen=True, eq=False)
class FittedVolumes:
    """`echo` numbers the echo times of the chosen volumes, of which `lead` has the most."""

    chosen: Bools
    echo: Ints
    lead: int

    @property
    def is_mixed(self) -> bool:
        return bool((self.echo != self.lead).any())

    def signal(self, scan: Scan, mask: Bools) -> Floats:
        signal = scan.signal(mask, self.chosen)
        if not self.is_mixed:
            return signal
        return echoes.equalised(signal, scan.gradients[self.chosen], self.echo, self.lead)


def choose_volumes(gradients: GradientTable, runs: Runs, max_b: float) -> FittedVolumes:
    chosen, is_b0 = gradients.up_to(max_b), gradients.is_b0
    _report_shells(gradients, gradients[chosen], max_b)
    run = np.repeat(np.arange(len(runs)), [own["Volumes"] for own in runs])
    echo = echoes.numbered([own["EchoTime"] for own in runs])[run]
    fitted = chosen & ~is_b0
    lead = int(np.bincount(echo[fitted] + 1, minlength=1).argmax()) - 1
    # With no echo time to go by, a run of higher b alone most likely has a longer one.
    is_idle = np.isin(run, run[~is_b0]) & ~np.isin(run, run[fitted])
    echo = np.where((echo < 0) | (lead < 0), np.where(is_idle, len(runs), lead), echo)

    usable = chosen & np.isin(echo, echo[fitted]) & np.isin(echo, echo[is_b0])
    if lead not in echo[usable] or gradients[usable].independent_directions < 6:
        if (echo[chosen] != lead).any():
            messages.warn(
                "echo-times-mixed",
                "No b0 has the echo time of the fitted volumes, so one of another is used, which "
                "biases the diffusivities. Add a b0 of the same protocol, if there is one.",
            )
        return FittedVolumes(chosen, np.full(chosen.sum(), lead), lead)
    if (left := chosen & ~usable).any():
        names = ", ".join(runs[n]["Name"] for n in np.unique(run[left]))
        messages.inform(
            "echo-time-cut",
            f"The tensor leaves out {gradients[left].describe()} of {names}: a fit needs b0 images "
            "and diffusion-weighted volumes that are known to share an echo time.",
        )
    return FittedVolumes(usable, echo[usable], lead)


def _report_shells(present: GradientTable, used: GradientTable, max_b: float) -> None:
    if len(used) < len(present):
        messages.inform(
            "shells-cut",
            f"Of {present.describe()}, the tensor uses {used.describe()} (--max-b {max_b:g}).",
        )
    if not used.within(max_b).all():
        messages.inform(
            "high-b",
            f"No shell is as low as b {max_b:g} with six directions, so b {used.shells.max():g} "
            "was fitted. Diffusivities come out lower than at b 1000.",
        )
