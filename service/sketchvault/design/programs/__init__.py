"""From trees to programs that give a design's rows, block by block."""
