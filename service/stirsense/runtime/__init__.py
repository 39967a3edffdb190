"""The running service. Only here do the plant link, the estimators, the store and the servers meet."""
