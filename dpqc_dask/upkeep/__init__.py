"""Looking after a store: status, verification, repair and removal."""
