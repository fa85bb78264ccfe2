"""How answers spread in format 4. Its files hold the answers, and the stages follow from them."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..regression import Kernel


def kernel_of(version: int) -> type[Kernel]:
    """Give the kernel with which a review or a night of a format version was corrected."""
    return FormerKernel if version < 5 else KernelOfFormat5 if version == 5 else Kernel


class KernelOfFormat5(Kernel):
    """Gives a review of format 5 the stages that it had when it was saved."""

    former_format = 5


class FormerKernel(Kernel):
    """Gives a review of format 4 the stages that it had when it was saved."""

    noise, n_axes, former_format = 0.2, None, 4

    def heeded(self, explained: np.ndarray) -> np.ndarray:
        """Give the share of a correction that was made."""
        return explained**0.25

    def _shared(self, near: np.ndarray, alike: np.ndarray, soon: np.ndarray | None) -> np.ndarray:
        near = near ** (4 / 3)
        return 0.2 * near + alike * (0.2 * near + 0.1 + (0 if soon is None else 0.3 * soon))

    def _in_context(self, z: np.ndarray) -> np.ndarray:
        return np.c_[z, 2 * gaussian_filter1d(z, 2, axis=0)]
