"""Small helpers that several parts use, and that import none of them."""
