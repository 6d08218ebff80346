"""`dpqc review`: the daily review as a local page. docs/review.md describes it."""
