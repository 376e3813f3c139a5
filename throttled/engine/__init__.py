"""The one place that decides. Sources import `request` and `engine`; the rest is private."""
