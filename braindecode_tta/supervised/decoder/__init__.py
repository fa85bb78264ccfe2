"""A recording's own decoder, for interleaved trials.

``views`` describes each trial by its covariance, its band amplitudes and its waveform. ``model``
has the regression and the discriminant. ``unlabelled`` teaches them with the network's own answers,
and ``labelled`` with labels.
"""
