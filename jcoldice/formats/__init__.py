"""The files of other codes: particles, and tables of spectra."""
