"""Gateway dialects. They translate at the edge, so the state machine sees only native messages."""

from gridmend.grid.network import Network
from gridmend.messages.dialects.base import Dialect, Notice, Packet, Translation

__all__ = ["Dialect", "Notice", "Packet", "Translation", "dialect_for"]


def dialect_for(network: Network) -> Dialect | None:
    """The dialect of the site's `[gateway]` table, or None if its gateways speak the native contract."""
    return None
