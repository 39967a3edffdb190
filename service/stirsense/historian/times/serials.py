"""A spreadsheet's dates: days since 1900, with the time of day as a fraction."""

from datetime import date, timedelta

import numpy as np

from stirsense.historian.sorting import Floats

SERIAL_OF_1970 = 25569
SERIALS = (32874, 73051)  # 1990 to 2100


def serial_seconds(serials: Floats) -> Floats:
    """A serial is cut to a few digits, so it is taken as the roundest time that it may stand for."""
    seconds = (serials - SERIAL_OF_1970) * 86400
    rounded = np.round(seconds * 1000) / 1000
    for digits in range(8, 4, -1):
        cut = np.round(serials, digits) == serials
        near = np.abs(seconds - np.round(seconds)) <= 0.51 * 86400 / 10**digits
        rounded = np.where(cut & near, np.round(seconds), rounded)
    return rounded


def serial_text(serial: float) -> str:
    days, seconds = divmod(float(serial_seconds(np.array([serial]))[0]), 86400)
    day = date(1970, 1, 1) + timedelta(days)
    return f"{day} {seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:06.3f}"
