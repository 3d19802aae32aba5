"""A real DNS server on loopback, over UDP and TCP, whose zone a test may change."""

import threading

from dnslib import QTYPE, RCODE, RR
from dnslib.server import DNSLogger, DNSServer


class Zone:
    def __init__(self, text=""):
        self.text = text
        self.questions = []
        self.failures_left = 0  # lookups of IPv4 to answer with SERVFAIL
        self.follows_aliases = True
        self.truncates = False
        self.ignores = set()
        self._servers = self._bind()
        self.address = f"127.0.0.1:{self._servers[0].server_address[1]}"
        for server in self._servers:
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

    def _bind(self):
        quiet = DNSLogger(logf=lambda text: None)
        while True:
            tcp = DNSServer(self, "127.0.0.1", 0, tcp=True, logger=quiet).server
            try:
                port = tcp.server_address[1]
                return [tcp, DNSServer(self, "127.0.0.1", port, logger=quiet).server]
            except OSError:  # that number is taken for UDP
                tcp.server_close()

    def stop(self):
        for server in self._servers:
            server.shutdown()
            server.server_close()

    def resolve(self, request, handler):
        name, kind = request.q.qname, QTYPE[request.q.qtype]
        self.questions.append((str(name), kind, handler.protocol))
        reply = request.reply()
        records = RR.fromZone(self.text)
        if kind in self.ignores:
            reply.header.id ^= 1  # which no client takes for its answer
        elif self.truncates and handler.protocol == "udp":
            reply.header.tc = 1
        elif self.failures_left and kind == "A":
            self.failures_left -= 1
            reply.header.rcode = RCODE.SERVFAIL
        elif not any(record.rname == name for record in records):
            reply.header.rcode = RCODE.NXDOMAIN
        else:
            while aliases := [r for r in records if r.rname == name and r.rtype == QTYPE.CNAME]:
                reply.add_answer(aliases[0])
                if not self.follows_aliases:
                    return reply
                name = aliases[0].rdata.label
            reply.add_answer(*(r for r in records if r.rname == name and QTYPE[r.rtype] == kind))
        return reply
