-- A ledger as format 1 stores it. Every later release must open it, so this file never changes.
CREATE TABLE series (
    id INTEGER PRIMARY KEY, meter TEXT NOT NULL, channel INTEGER NOT NULL, until INTEGER NOT NULL,
    delivered INTEGER NOT NULL DEFAULT 0, mark TEXT, UNIQUE (meter, channel)
);
CREATE TABLE hours (
    series INTEGER NOT NULL, end INTEGER NOT NULL, extra_seconds INTEGER NOT NULL, by_agent INTEGER NOT NULL,
    counts INTEGER, weight_exponent INTEGER, step INTEGER, is_whole INTEGER NOT NULL, level REAL, stored_volume REAL,
    PRIMARY KEY (series, end)
) WITHOUT ROWID;
INSERT INTO series VALUES (1, 'well', 1, 1781528400, 1781524800,
    '{"at": 1781528400, "counts": 5250, "identity": "serial 123456", "uptime": 10000, "usual": 250.0}');
INSERT INTO hours VALUES (1, 1781524800, 0, 1, 5000, NULL, NULL, 0, NULL, NULL);
INSERT INTO hours VALUES (1, 1781528400, 0, 0, 5250, NULL, 250, 1, NULL, NULL);
PRAGMA user_version = 1;
