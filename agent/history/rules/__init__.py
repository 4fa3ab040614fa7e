"""Turns a channel's observations into bookings. It does no I/O, and knows no model.

`counter` says whether one observation can have come from another. On that stand the stages, which `reconcile`
joins: `screening` drops what is contradicted, `dating` says when the rest happened, `merging` fills
one source's gaps from the others, and `booking` cuts the result into hours.
"""
