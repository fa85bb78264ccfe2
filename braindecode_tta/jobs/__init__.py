"""What the command does: a folder of nights, or a live stream, into files."""
