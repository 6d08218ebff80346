"""Where work runs: local clusters, job queues, batches and their dispatch, and the set-up of workers."""
