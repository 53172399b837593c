"""What each notebook's kernel runs first, under ``make``.

By default Python looks for garbage after every 700 new objects. That takes a quarter of the time
that a chapter spends on its imports, which leave no garbage.
"""

import gc

gc.set_threshold(20_000)
