"""Whether this thread is recording a function, in which our own formulas then count as one op."""

import threading


class _Recording(threading.local):
    is_on = False


recording = _Recording()
