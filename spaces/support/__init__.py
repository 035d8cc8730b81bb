"""Helpers with no statistics in them."""
