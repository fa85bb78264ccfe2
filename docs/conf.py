"""Sphinx configuration. With DOCS_OFFLINE set, the build never reaches for the network."""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path += [str(folder) for folder in Path(__file__).parents[:2]]

import braindecode_tta
from tests import formats

project = "braindecode-tta"
author = "The braindecode-tta developers"
copyright = f"2026, {author}"
release = braindecode_tta.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path, html_css_files = ["_static"], ["width.css"]
html_theme_options = {"header_links_before_dropdown": 4, "secondary_sidebar_items": ["page-toc"]}
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
numpydoc_show_class_members = False

intersphinx_mapping = {
    "braindecode": ("https://braindecode.org/stable", None),
    "mne": ("https://mne.tools/stable", None),
    "numpy": ("https://numpy.org/doc/stable", None),
    "sklearn": ("https://scikit-learn.org/stable", None),
    "torch": ("https://docs.pytorch.org/docs/stable", None),
}
if os.environ.get("DOCS_OFFLINE"):
    intersphinx_mapping = {}

# An example that would download gets small simulated files, laid where the download would be.
downloads, real = TemporaryDirectory(), []
if os.environ.get("DOCS_OFFLINE"):
    formats.write_sleep_edf(downloads.name, range(4), [1], 240)
    os.environ["PHYSIONET_SLEEP_PATH"] = downloads.name
else:
    real.append("plot_sleep_edf")
if "DROWSINESS_MAT" in os.environ:
    real.append("plot_drowsiness")
else:
    os.environ["DROWSINESS_MAT"] = str(Path(downloads.name, "dataset.mat"))
    formats.write_drowsiness(os.environ["DROWSINESS_MAT"], n_windows=40)
# In the environment, since the examples may run in other processes.
os.environ["GALLERY_REAL"] = " ".join(real)

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "image_scrapers": ("_gallery.marked",),
    "reset_modules": ("matplotlib", "_gallery.quiet_libraries"),
    "parallel": True,  # as many examples at once as sphinx-build's -j says
    "subsection_order": [f"../examples/{n}" for n in ("sleep", "bci", "sklearn", "deployment")],
    "download_all_examples": False,
    "capture_repr": (),
}


def without_hub_notes(app, what, name, obj, options, lines):
    """Drop the section that braindecode adds to each model, which imports it from braindecode."""
    start = next((i for i, line in enumerate(lines) if "Hugging Face Hub" in line), None)
    if start is not None:
        del lines[start:]


def setup(app):
    """Register the hook, ahead of numpydoc's."""
    app.connect("autodoc-process-docstring", without_hub_notes, priority=100)
