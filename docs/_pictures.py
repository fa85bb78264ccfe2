"""Mark the gallery's pictures that come from simulated data."""

from pathlib import Path

import matplotlib.pyplot as plt
from sphinx_gallery.scrapers import matplotlib_scraper

# The examples that run on real recordings in this build. conf.py fills it.
REAL: set[str] = set()


def marked(block, block_vars, gallery_conf):
    """Save the open figures, with a note unless the example read real recordings."""
    if Path(block_vars["src_file"]).stem not in REAL:
        for figure in map(plt.figure, plt.get_fignums()):
            figure.text(0.005, 0.005, "Simulated data", color="0.4", size="x-small", va="bottom")
    return matplotlib_scraper(block, block_vars, gallery_conf)
