"""Speed and growth, measured beside other libraries."""
