"""A folder of results: its recordings, how they are staged, and the files that it owns."""
