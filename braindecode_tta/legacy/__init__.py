"""The file formats and the names of earlier releases. Each kind's loader comes here."""
