"""Files for downstream tools: UF, CfRadial and parameter files."""
