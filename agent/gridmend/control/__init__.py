"""The decisions: `Controller.handle(event, now_s) -> effects`. No socket, clock, thread, file or solver."""
