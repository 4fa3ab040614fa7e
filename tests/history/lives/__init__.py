"""Plants that live through months of mishaps, with the true counter beside them."""
