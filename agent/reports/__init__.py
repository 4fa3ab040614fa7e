"""Reports: the sheet of volumes and run times that an owner signs.

`Evidence` is what is known of a span. `Sheet` has one channel's figures, `Page` puts them into words, and each form
only draws a page. So all forms say the same.
"""
