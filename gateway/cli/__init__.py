"""The `rtrs-gateway` and `rtrs-dealer` commands: options in, text and an exit status out.

It may use every other package, and none uses it.
"""

import atexit
import gc

gc.set_threshold(50_000)  # imports and batches make many objects, and few cycles
atexit.register(gc.freeze)  # or the interpreter would search them all as it ends
