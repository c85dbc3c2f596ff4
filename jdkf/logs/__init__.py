"""Logs of readings, as people save them. Only reading one imports pandas."""
