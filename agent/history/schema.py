"""The ledger's format. A change here raises the version, and brings a migration."""

FORMAT_VERSION = 2
PAGE_SLOTS = 64
PAGE_SECONDS = 64 * 3600

SCHEMA = f"""
BEGIN;
CREATE TABLE series (
    id INTEGER PRIMARY KEY,
    meter TEXT NOT NULL,
    channel INTEGER NOT NULL,
    earliest INTEGER,   -- the earliest end ever booked: from there on, Home Assistant's hours are this ledger's
    delivered INTEGER,  -- up to where format 1 had sent its rows, until the first bookings are made
    UNIQUE (meter, channel)
);

-- The evidence. Each source's observations have consecutive positions, in the order of writing.
CREATE TABLE streams (
    series INTEGER NOT NULL,
    source INTEGER NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    changed_from INTEGER,  -- the lowest position that the bookings don't know yet
    writes INTEGER NOT NULL,
    PRIMARY KEY (series, source)
) WITHOUT ROWID;
CREATE TABLE observations (
    series INTEGER NOT NULL,
    source INTEGER NOT NULL,
    page INTEGER NOT NULL,  -- of {PAGE_SLOTS} positions
    first INTEGER NOT NULL,
    data BLOB NOT NULL,
    UNIQUE (series, source, page)
);

-- Derived from the evidence. Emptying these two loses nothing.
CREATE TABLE books (
    series INTEGER PRIMARY KEY,
    terms TEXT NOT NULL,  -- a fingerprint of the rules, the zone and the weight that they were made with
    corrections TEXT NOT NULL,
    doubts TEXT NOT NULL
);
CREATE TABLE bookings (
    series INTEGER NOT NULL,
    page INTEGER NOT NULL,  -- of {PAGE_SECONDS} seconds
    data BLOB NOT NULL,
    UNIQUE (series, page)
);

-- The hours that the history topic has yet to get.
CREATE TABLE unsent (
    series INTEGER NOT NULL,
    end INTEGER NOT NULL,
    batch INTEGER NOT NULL,
    was_sent INTEGER NOT NULL,  -- in an earlier form
    PRIMARY KEY (series, end)
) WITHOUT ROWID;
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
