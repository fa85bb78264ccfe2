"""Learning from labels: a review of one recording, feedback in a stream, and a calibration."""
