"""The mathematics. A solver yields a `Step` for each level; its caller decides when to stop and what to draw."""
