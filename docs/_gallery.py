"""What the gallery does before an example, and to its pictures."""

import os
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from sphinx_gallery.scrapers import matplotlib_scraper


def quiet_libraries(gallery_conf, name):
    """Leave out what libraries say of each other, which is no part of an example's story."""
    warnings.filterwarnings("ignore", module="moabb")
    warnings.filterwarnings("ignore", category=FutureWarning, module="mne")


def marked(block, block_vars, gallery_conf):
    """Save the open figures, with a note unless the example read real recordings."""
    if Path(block_vars["src_file"]).stem not in os.environ["GALLERY_REAL"].split():
        for figure in map(plt.figure, plt.get_fignums()):
            figure.text(0.005, 0.005, "Simulated data", color="0.4", size="x-small", va="bottom")
    return matplotlib_scraper(block, block_vars, gallery_conf)
