"""The HTTP interface: /v1 and the dashboard."""
