"""Tests for a sudden change in the process or in a sensor. It returns a verdict, and alters no filter."""
