"""The soak and the benchmarks. They measure and are not tests, so pytest collects nothing here."""
