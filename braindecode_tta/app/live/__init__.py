"""Stage a Lab Streaming Layer stream into a file."""
