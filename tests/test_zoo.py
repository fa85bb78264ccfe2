"""Every classifier in braindecode that needs no download."""

import numpy as np
import pytest
import torch
from braindecode.models.util import _get_signal_params, models_dict, models_mandatory_parameters
from numpy.testing import assert_allclose

from braindecode_tta import TestTimeAdapter
from braindecode_tta.methods import ATTA, GatedTent, Prototype
from braindecode_tta.network.norms import is_norm
