"""Pieces that several methods share. They are internal, and may change."""
