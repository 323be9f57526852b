"""The `highs` back end: HiGHS and Clarabel, a sample at a time."""

from lapso_torch.program.form import StandardForm
from lapso_torch.solvers.base import Backend
from lapso_torch.solvers.library.backend import LibraryBackend
from lapso_torch.solvers.library.generation import GeneratingBackend
from lapso_torch.solvers.library.varying import VaryingBackend


def library_backend(form: StandardForm, *, large_network: bool = False) -> Backend:
    """The variant of this back end that takes `form`."""
    if form.pairs:
        return GeneratingBackend(form)
    return VaryingBackend(form) if form.varying else LibraryBackend(form, large_network=large_network)
