"""From memberships to one kinetic model: plain or corrected for memory, and always with a valid rate matrix."""
