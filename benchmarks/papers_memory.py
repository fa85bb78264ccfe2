"""Show that ATTA's protocol, the largest in papers.py, fits in 16 GB.

The data are simulated files at a tenth of the real size. Their share of the memory is measured
with a tiny network and taken ten times; the network's share is measured at its full size.
"""

import shutil
import sys
import threading
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import papers
import torch
from _shared import hardware, show
from scale import in_new_process, private_megabytes
from torch import nn

from braindecode_tta import TestTimeAdapter
from braindecode_tta.methods import ATTA
from braindecode_tta.models import MultiModal

sys.path.append(str(Path(__file__).parents[1]))
from tests import formats

# A tenth of 153 and of 329 nights, each of about their mean length once wake is cropped.
N_SLEEP_EDF, N_SHHS, N_EPOCHS = 16, 33, 1200


def peak(run):
    """Give the most memory that a call adds, in GB, leaving out what the system can drop."""
    before, done, sizes = private_megabytes(), threading.Event(), [0.0]

    def watch():
        while not done.wait(0.02):
            sizes.append(max(sizes.pop(), private_megabytes()))

    threading.Thread(target=watch, daemon=True).start()
    run()
    done.set()
    return (max(sizes) - before) / 1000


class Tiny(nn.Module):
    def __init__(self):
        super().__init__()
        layers = nn.Conv1d(1, 2, 1, 1000), nn.BatchNorm1d(2), nn.Flatten(), nn.Linear(6, 5)
        self.layers = nn.Sequential(*layers)

    def forward(self, x):
        return self.layers(x.flatten(0, 1)).unflatten(0, x.shape[:2]).transpose(1, 2)


def data_share(folder):
    papers.atta_network = lambda _: MultiModal(
        {"eeg": Tiny(), "eog": Tiny()}, {"eeg": [0], "eog": [1]}
    )
    subjects = " ".join(map(str, range(N_SLEEP_EDF // 2)))
    command = f"atta --sleep-edf {folder} --shhs {folder}/shhs --epochs 1 --subjects {subjects}"
    return peak(lambda: papers.main([*command.split(), "--out", f"{folder}/out"]))


def network_share():
    X, network = (
        np.random.default_rng(0).standard_normal((700, 2, 3000), "f4"),
        papers.atta_network(16),
    )
    return peak(lambda: TestTimeAdapter(network, ATTA.as_published(), sequence=35).predict(X))


def main():
    torch.manual_seed(0)
    with TemporaryDirectory() as folder:
        formats.write_sleep_edf(folder, range(N_SLEEP_EDF // 2), n_epochs=N_EPOCHS)
        formats.write_shhs(Path(folder, "shhs"), range(200001, 200001 + N_SHHS), N_EPOCHS)
        data = in_new_process(data_share, folder)
        shutil.rmtree(Path(folder, "shhs"))
    network, base = in_new_process(network_share), private_megabytes() / 1000
    sizes = {
        "a tenth of the data, with a tiny network": data,
        "one block of 700 epochs, with the full network": network,
        "the whole at most: ten times the first, the second, and Python": 10 * data
        + network
        + base,
    }
    print(hardware())
    show("papers_memory", pd.Series(sizes, name="GB").rename_axis("peak memory"))


if __name__ == "__main__":
    main()
