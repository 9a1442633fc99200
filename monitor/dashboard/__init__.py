"""The web page that shows a live network.

`dashboard` listens to the broker and feeds `state`, which keeps the run's health and log, and its
curves in `series`. A page (in static/) asks `server` for one frame at a time over a WebSocket, and
gets what has changed since its last. `access` decides who may ask.
"""
