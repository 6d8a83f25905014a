"""Gateway dialects. They translate at the edge, so the state machine sees only native messages."""

from gridmend.grid.network import Network
from gridmend.messages.dialects.base import Dialect, Notice, Packet, Translation
from gridmend.messages.dialects.bindings import bind_or_refuse
from gridmend.messages.dialects.points import MappedPoints
from gridmend.messages.dialects.sparkplug import SparkplugHost
from gridmend.messages.dialects.translator import Translator

__all__ = ["Dialect", "Notice", "Packet", "Translation", "dialect_for"]


def dialect_for(network: Network) -> Dialect | None:
    """The dialect of the site's `[gateway]` table, or None if its gateways speak the native contract."""
    gateway = network.site.gateway
    if gateway is None:
        return None
    bindings = bind_or_refuse(network, gateway)
    if gateway.dialect == "sparkplug":
        return Translator(network, gateway, bindings, SparkplugHost(network.name, gateway, bindings))
    return Translator(network, gateway, bindings, MappedPoints(gateway, bindings))
