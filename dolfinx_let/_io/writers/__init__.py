"""Results, ParaView files and pictures."""
