"""A folder as a whole: staging a batch into it, its summary, and calibrating on it."""
