"""Turns a channel's observations into bookings. It does no I/O, and knows no model.

`installations` finds which meter stood on the pipe, and `archives` which entries it wrote there. `counter` says
whether one of a meter's observations can have come from another.

On those stand the stages, which `reconcile` joins. `screening` drops what is contradicted, and `dating` says when the
rest happened. `merging` fills one source's gaps from the others. `breaks` and `jumps` hold what the agent saw against
the archive. `steps` measures the water, `booking` cuts it into hours, and `notes` has the last word.
"""
