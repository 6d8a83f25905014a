"""Gateway dialects. They translate at the edge, so the state machine sees only native messages."""

from gridmend.gateways.bindings import Binding, bind_or_refuse
from gridmend.gateways.dialect import Dialect, Notice, Packet, Translation
from gridmend.gateways.points.protocol import MappedPoints
from gridmend.gateways.protocol import PointProtocol
from gridmend.gateways.sparkplug.host import SparkplugHost
from gridmend.gateways.translator import Translator
from gridmend.grid.gateway import Gateway
from gridmend.grid.network import Network

__all__ = ["Dialect", "Notice", "Packet", "Translation", "dialect_for", "protocol_for"]


def dialect_for(network: Network) -> Dialect | None:
    """The dialect of the site's `[gateway]` table, or None if its gateways speak the native contract."""
    gateway = network.site.gateway
    if gateway is None:
        return None
    bindings = bind_or_refuse(network, gateway)
    return Translator(network, gateway, bindings, protocol_for(network, gateway, bindings))


def protocol_for(network: Network, gateway: Gateway, bindings: list[Binding]) -> PointProtocol:
    if gateway.dialect == "sparkplug":
        return SparkplugHost(network, gateway, bindings)
    return MappedPoints(network.site, gateway, bindings)
