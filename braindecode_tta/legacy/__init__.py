"""The file formats and the names of earlier releases. No other part of the package imports it."""
