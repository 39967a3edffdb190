"""Fetches lab results from a LIMS: from the files that it exports, or from its database."""
