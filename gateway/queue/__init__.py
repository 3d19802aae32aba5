"""The queue port: dealers' reports in and replies out, over MQTT or through a broker.

It may use `net`, `engine` and the layers below them.
"""
