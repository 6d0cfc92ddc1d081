"""Files on disk, whatever they hold: atomic writes, journals and sidecars."""
