"""The command and the page for sleep labs. Nothing in the library imports them."""
