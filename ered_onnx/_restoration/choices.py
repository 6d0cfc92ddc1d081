"""The words that settings take. This imports nothing, so that `--help` can list them."""

TASKS = ("deblur", "sr", "despeckle", "denoise")
METHODS = ("fast", "ered", "red", "snore", "annealed-snore")
BOUNDARIES = ("open", "periodic")
UNITS = ("amplitude", "intensity", "db")
QUALITIES = ("default", "draft")
PRESETS = ("gs-drunet", "drunet", "dncnn", "gs-sar")
