"""Puts what lies downstream of a site into its target: relays, and the user's own client."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace

from feedhandler.transport.connection import endpoint
from gateway.lab.load.client_reader import ClientConfig
from gateway.lab.load.hops import HopsConfig
from gateway.lab.load.messages import SubscriberConfig, SubscriberSpec
from gateway.lab.load.plan import CLIENT_READER, HOP_TIMER, Plan, ReadMode
from gateway.lab.load.provision import add_subscribers, rested_users
from gateway.lab.load.relays import CLIENT_USER, RELAY_USER, start_relay
from gateway.lab.load.site_checks import describe_site
from gateway.lab.load.targets import Target, read_modes
from gateway.lab.load.temp_site import temporary_folder
from gateway.site.folder import Site


@dataclass(frozen=True, slots=True)
class OwnRelay:
    """The last of the user's own relays, and the account that the user has there."""

    subscribers: SubscriberConfig
    user: str


@dataclass(frozen=True, slots=True)
class ClientCommand:
    command: str = field(repr=False)
    wait_seconds: float


def _one_subscriber(config: SubscriberConfig, user: str, name: str) -> SubscriberConfig:
    return replace(config, specs=[SubscriberSpec(0, ReadMode.PROMPT, user, name)])


@contextmanager
def with_downstream(
    site_context: AbstractContextManager[Target],
    plan: Plan,
    client: ClientCommand | None,
    own_relay: OwnRelay | None,
) -> Iterator[Target]:
    with site_context as target, ExitStack() as stack:
        if not (client or own_relay or plan.relays):
            yield target
            return
        site = target.site
        assert site and target.direct
        direct = replace(target.subscribers, feed=target.direct[0], web=target.direct[1])
        settings = describe_site(site).settings
        users = rested_users(site, settings, ("site", "relay", "reference", "client"))
        add_subscribers(site, list(users.values()), direct.password)
        hops = [_one_subscriber(direct, users["site"], "the subscriber at the site")]
        # Where the subscribers and the client connect, and on what terms.
        server: Site | None = site
        source, name, client_user = target.subscribers, target.name, users["client"]
        retry_seconds, delay_seconds = settings.feed.login_interval_seconds, 0.0
        if own_relay:
            source, client_user = replace(own_relay.subscribers, foreign=False), own_relay.user
            server, retry_seconds = None, source.login_gap_seconds
            delay_seconds = (plan.subscribers - plan.pollers) * retry_seconds
            hops.append(_one_subscriber(source, client_user, "the subscriber at the relay"))
            name += f", through the relay at {endpoint(source.feed.host, source.feed.port)}"
        elif plan.relays:
            folder, user = temporary_folder(stack), users["relay"]
            for number in range(1, plan.relays + 1):
                relay = f"relay {number}"
                server, source = start_relay(stack, folder / relay, source, user, retry_seconds)
                user, client_user, retry_seconds = RELAY_USER, CLIENT_USER, 0
                hops.append(_one_subscriber(source, user, f"the subscriber at {relay}"))
            specs = [SubscriberSpec(n, mode, user) for n, mode in enumerate(read_modes(plan), 1)]
            source = replace(source, specs=specs)
            name += f", through {plan.relays} relay{'s' * (plan.relays > 1)}"
        observers: dict[str, object] = {HOP_TIMER: HopsConfig(hops)} if hops[1:] else {}
        if client:
            reference = _one_subscriber(direct, users["reference"], "the client's reference")
            # Something must time the site, or its delay could not be told from the client's.
            times_the_site = not observers and ReadMode.PROMPT not in read_modes(plan)
            if direct.synthetic and not times_the_site:
                reference = replace(reference, specs=[])
            observers[CLIENT_READER] = ClientConfig(
                command=client.command,
                wait_seconds=client.wait_seconds,
                user=client_user,
                source=source,
                server=server,
                retry_seconds=retry_seconds,
                delay_seconds=delay_seconds,
                reference=reference,
                times_the_site=times_the_site,
            )
        yield replace(target, name=name, subscribers=source, observers=observers)
