"""What a solve leaves behind: the result folder, ParaView files and pictures."""
