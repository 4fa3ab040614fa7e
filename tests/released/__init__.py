"""What the releases so far have promised: their output, their stored formats and their Python names.

These tests look only at released interfaces, so that they hold while the inside changes. The agent is the real
`Service` on lines in memory, with its jobs run by hand.

`output/` is what the fixed plant of `plant.py` gives. After a deliberate change, record it anew and read the diff:
`RECORD_OUTPUT=1 pytest tests/released/test_output.py`.

`samples/` never changes, but gains a folder with each format. Each was written by its own release: format 1 by cda7771,
format 2 by 7fd6183 and format 3 by 45f4aac. `make_sample.py` ran with that commit's `agent` on the path, and
`contents.json` is what that release read back. `recording-1.toml` is from `verify --output` of 45f4aac.
`eventful-format-1/` is the ledger that cda7771 kept of `tests/support/released_plant.py`, with the rows that it gave,
the count that it had sent and the hours that it had for Home Assistant.
"""
