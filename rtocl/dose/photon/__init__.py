"""The analytical engine for 6 MV photon IMRT."""
