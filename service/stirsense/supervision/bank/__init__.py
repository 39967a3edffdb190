"""Steps the filters, scores them, and averages them into one posterior."""
