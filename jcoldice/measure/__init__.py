"""Measurements of a sheet: numbers, maps and spectra."""
