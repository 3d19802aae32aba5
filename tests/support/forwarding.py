"""A real forwarding site's process."""

from tests.support.sites import GatewayProcess


class ForwardProcess(GatewayProcess):
    """`rtrs-gateway forward` with these `arguments`, which a test may change between starts."""

    def __init__(self, site, *arguments, settings=()):
        super().__init__(site, *settings, clock=None)
        del self.ports["feed"]
        self.verb, self.arguments = "forward", list(map(str, arguments))


def to_gateway(gateway):
    port, ca = gateway.ports["queue"], gateway.site.ca_file
    return "--upstream", "localhost", "--port", port, "--ca", ca
