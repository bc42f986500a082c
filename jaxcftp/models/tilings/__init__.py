"""Tilings and their kin, as height functions on a rectangle."""
