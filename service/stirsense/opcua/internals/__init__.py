"""All use of asyncua's private parts, which may move in any release. Look here first after an upgrade.

Private are its names with an underscore, and the machinery behind its `Client` and `Server`.
`tests/opcua/test_internals.py` fails when one of them moves, or when a file elsewhere uses one.
"""
