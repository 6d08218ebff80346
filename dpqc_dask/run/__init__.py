"""A campaign: the ledger of what is done, grouping of files, the task for each volume, and the commit loop."""
