"""Small things that every layer needs: time, errors, metrics, MQTT topics and client, and charts.

It uses no other package of the gateway.
"""
