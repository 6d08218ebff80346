"""The steps of the quality control, a module each, and the pipeline that runs them. No I/O."""
